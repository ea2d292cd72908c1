description: Cine of spokes, or of any other trajectory.
steps:
  - include: prepare-radial
  - gating_sort
  - pool_beats
  - compress_coils
  - grid
  - combine_coils
