description: Complex HYPR images of the series that prepare-steps has gathered.
steps:
  - composite
  - hypr: {iterations: 20, courses: 3, complex: true}
