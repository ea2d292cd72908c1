description: Complex HYPR images over a stepped parameter.
steps:
  - include: prepare-steps
  - include: prepare-stepped-hypr
