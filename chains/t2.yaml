description: T2 in ms, from frames at stepped echo times.
steps:
  - include: {cartesian: prepare-images-cartesian, other: prepare-images-radial}
  - parameter_maps: {maps: [t2]}
