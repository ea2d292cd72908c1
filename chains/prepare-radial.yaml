description: Readouts on a radial or any other trajectory, in cycles per pixel. For `include`.
steps:
  - include: prepare
  - trajectory_units
