description: Snapshots of a free-breathing, ungated scan, by the generalized harmonic model.
steps:
  - include: {cartesian: prepare-motion-cartesian, other: prepare-motion-radial}
  - compress_coils
  - harmonic_fit
  - snapshots
