description: Coil images for a cine of spokes, or of any other trajectory.
steps:
  - include: prepare-radial
  - gating_sort
  - include: prepare-spokes
  - pool_beats
  - compress_coils
  - grid
