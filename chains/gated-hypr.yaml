description: Cardiac-gated HYPR, one frame per heartbeat and cardiac phase.
steps:
  - include: prepare-radial
  - gating_sort
  - compress_coils
  - composite
  - hypr
  - mip
