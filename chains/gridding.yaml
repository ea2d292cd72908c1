description: Any 2D or 3D trajectory, one image per frame.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - align_echo_trains
  - compress_coils
  - grid
  - combine_coils
