description: The spokes of each slice, with the frequencies of its motion.
steps:
  - include: prepare-radial
  - motion_model
  - include: prepare-spokes
