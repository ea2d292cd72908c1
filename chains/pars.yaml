description: Undersampled spokes or spiral interleaves, filled in by radial PARS and then gridded.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - compress_coils
  - pars
  - grid
  - combine_coils
