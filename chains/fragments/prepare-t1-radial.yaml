description: Complex images over stepped recovery times, or by HYPR over stepped flip angles.
steps:
  - include: prepare-steps
  - recovery_subspace
  - include: prepare-stepped-hypr
