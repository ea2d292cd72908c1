description: Cine of Cartesian lines.
steps:
  - include: prepare-cartesian
  - gating_sort
  - pool_beats
  - compress_coils
  - fill_kspace
  - partial_fourier
  - fft
  - combine_coils
