description: Metabolite maps and spectra from phase-encoded FIDs, in 2D or 3D.
steps:
  - include: single-voxel  # Its `fid` step resolves the phase encoding.
