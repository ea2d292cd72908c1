description: Complex echoes of a Cartesian scan.
steps:
  - include: prepare-images-cartesian
  - echo_images
