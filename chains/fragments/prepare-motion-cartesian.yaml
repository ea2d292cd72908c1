description: The passes over each Cartesian slice, with the frequencies of its motion.
steps:
  - include: prepare-cartesian
  - motion_model
