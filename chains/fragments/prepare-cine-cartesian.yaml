description: Coil images for a cine of Cartesian lines.
steps:
  - include: prepare-cartesian
  - gating_sort
  - pool_beats
  - fill_kspace
  - grappa: {extras: false}
  - partial_fourier
  - fft
