description: One image per cardiac phase from all heartbeats, Cartesian or on any trajectory.
steps:
  - include: {cartesian: prepare-cine-cartesian, other: prepare-cine-radial}
  - combine_coils
