description: The spokes of each slice, with the frequencies of its motion. For `include`.
steps:
  - include: prepare-radial
  - motion_model
  - include: prepare-spokes
