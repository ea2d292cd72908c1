description: The spectrum and metabolite levels of one voxel's FID.
steps:
  - route
  - prewhiten
  - discard_samples
  - fid
  - include: prepare-spectra
