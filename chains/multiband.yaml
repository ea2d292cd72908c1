description: Simultaneous multi-slice (multiband) scans, with CAIPI shifts and in-plane acceleration.
steps:
  - include: prepare-cartesian
  - frames
  - fill_kspace
  - slice_grappa
  - grappa: {extras: false}
  - partial_fourier
  - fft
  - combine_coils
