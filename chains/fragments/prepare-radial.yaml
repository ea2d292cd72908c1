description: Readouts on a radial or any other trajectory, in cycles per pixel.
steps:
  - include: prepare
  - trajectory_units
