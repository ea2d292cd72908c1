description: Cartesian frames, ready for a correction.
steps:
  - include: prepare-cartesian
  - frames
  - compress_coils
