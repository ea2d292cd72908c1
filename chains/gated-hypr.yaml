description: Cardiac-gated HYPR, one frame per heartbeat and cardiac phase.
steps:
  - include: prepare-radial
  - gating_sort
  - include: prepare-spokes
  - compress_coils
  - composite
  - hypr
  - mip
