description: Complex HYPR images over a stepped parameter.
steps:
  - include: prepare-steps
  - composite
  - hypr: {iterations: 20, courses: 3, complex: true}
