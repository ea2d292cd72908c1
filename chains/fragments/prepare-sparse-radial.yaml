description: Corrected frames of spokes, or of any other trajectory.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - compress_coils
