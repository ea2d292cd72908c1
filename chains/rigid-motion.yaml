description: Any trajectory, corrected for rigid motion between shots by navigators or by the data.
steps:
  - include: {cartesian: prepare-frames-cartesian, other: prepare-frames-radial}
  - rigid_motion
  - include: {cartesian: finish-cartesian, other: finish-radial}
