description: The apparent diffusion coefficient in µm²/s, from frames at stepped b-values.
steps:
  - include: {cartesian: prepare-images-cartesian, other: prepare-images-radial}
  - parameter_maps: {maps: [adc]}
