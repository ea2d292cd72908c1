description: Complex echoes of a Cartesian scan. For `include`.
steps:
  - include: prepare-images-cartesian
  - echo_images
