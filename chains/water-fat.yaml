description: Water, fat and a field map by Dixon's method, from as few as three echo times.
steps:
  - include: {cartesian: prepare-echoes-cartesian, other: prepare-echoes-radial}
  - peaks: {table: water-fat}
  - separate
