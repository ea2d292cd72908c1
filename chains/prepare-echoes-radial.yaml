description: Complex echoes by HYPR, on any trajectory. For `include`.
steps:
  - include: prepare-steps
  - spectral_hypr
