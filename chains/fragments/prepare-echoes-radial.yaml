description: Complex echoes by HYPR, on any trajectory.
steps:
  - include: prepare-steps
  - spectral_hypr
