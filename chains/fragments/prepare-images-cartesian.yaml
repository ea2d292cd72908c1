description: Complex images of Cartesian frames, with one phase reference.
steps:
  - include: prepare-cartesian
  - frames
  - fill_kspace
  - grappa: {extras: false}
  - partial_fourier
  - fft
  - combine_coils: {method: walsh, complex: true}
