description: Accelerated Cartesian scans, 2D and 3D, with a g-factor map and images in SNR units.
steps:
  - include: prepare-cartesian
  - frames
  - fill_kspace
  - grappa
  - partial_fourier
  - fft
  - combine_coils
