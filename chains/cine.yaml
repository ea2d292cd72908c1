description: One image per cardiac phase from all heartbeats; chooses by the trajectory.
choose: [cine-cartesian, cine-radial]
