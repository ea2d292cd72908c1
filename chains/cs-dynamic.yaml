description: Undersampled series over repetition or phase, by sparsity and local low rank.
steps:
  - include: {cartesian: prepare-sparse-cartesian, other: prepare-sparse-radial}
  - cs_dynamic
