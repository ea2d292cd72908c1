description: Undersampled scans, Cartesian or on any trajectory, by compressed sensing with nothing to tune.
steps:
  - include: {cartesian: prepare-sparse-cartesian, other: prepare-sparse-radial}
  - cs
