description: Images of Cartesian frames.
steps:
  - fill_kspace
  - partial_fourier
  - fft
  - combine_coils
