description: Metabolite maps and spectra, of radial frames at stepped echo times or of a single voxel.
steps:
  - include: {cartesian: single-voxel, other: spectroscopic-imaging}
