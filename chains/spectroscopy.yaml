description: Metabolite maps and spectra, of a single voxel, of CSI, or of radial frames at stepped echo times.
steps:
  - include: {cartesian: single-voxel, other: spectroscopic-imaging}
