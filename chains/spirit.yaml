description: Cartesian lines in any pattern, 2D and 3D, by SPIRiT with total variation.
steps:
  - include: prepare-cartesian
  - frames
  - compress_coils: {coils: 16}
  - reference_lines
  - fill_kspace
  - spirit
  - partial_fourier
  - fft
  - combine_coils
