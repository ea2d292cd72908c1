description: Cardiac-gated HYPR of a contrast breath-hold (set 1), less a mask breath-hold (set 0).
steps:
  - earlier_mask
  - include: prepare-radial
  - gating_sort
  - include: prepare-spokes
  - subtract_mask
  - compress_coils
  - composite
  - hypr
  - mip
