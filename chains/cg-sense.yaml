description: Undersampled scans on any trajectory, by iterative SENSE.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - align_echo_trains
  - compress_coils
  - cg_sense
