description: Fully sampled or partial Fourier Cartesian scans, 2D and 3D.
steps:
  - include: prepare-cartesian
  - frames
  - compress_coils
  - fill_kspace
  - partial_fourier
  - fft
  - combine_coils
