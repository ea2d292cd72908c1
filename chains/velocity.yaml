description: Velocity in cm/s, from a reference set and a flow-encoded one.
steps:
  - include: {cartesian: prepare-images-cartesian, other: prepare-images-radial}
  - parameter_maps: {maps: [velocity]}
