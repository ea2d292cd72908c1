description: Complex images over stepped recovery times, or by HYPR over stepped flip angles.
steps:
  - include: prepare-steps
  - recovery_subspace
  - composite
  - hypr: {iterations: 20, courses: 3, complex: true}
