description: T2 and velocity, their scatter plot, and arterial blood, venous blood and still tissue told apart.
steps:
  - include: {cartesian: prepare-images-cartesian, other: prepare-images-radial}
  - parameter_maps: {maps: [t2, velocity]}
  - segment:
      classes:
        arterial: {t2: [150, 400], velocity: [10, 1000]}
        venous: {t2: [60, 150], velocity: [10, 1000]}
        still: {velocity: [0, 10]}
