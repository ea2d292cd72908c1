description: Frames on a trajectory, ready for a correction.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - align_echo_trains
  - compress_coils
