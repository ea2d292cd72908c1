description: T1 in ms, from a saturation or inversion recovery, or from spoiled frames at stepped flip angles.
steps:
  - include: {cartesian: prepare-images-cartesian, other: prepare-t1-radial}
  - parameter_maps: {maps: [t1]}
