description: Cartesian k-spaces with their gaps.
steps:
  - include: prepare-cartesian
  - frames
  - compress_coils
  - fill_kspace
