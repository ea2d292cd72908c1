description: Images of frames on a trajectory.
steps:
  - grid
  - combine_coils
