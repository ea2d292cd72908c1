description: A volume for each frame of a 2D series, from that series and one static 3D scan.
steps:
  - require_directions
  - include: prepare-mixed
  - subtract_baseline
  - set_aside: {as: set_frames_aside}
  - fill_kspace
  - grappa: {extras: false}
  - partial_fourier
  - fft
  - take_up: {as: take_up_frames}
  - include: prepare-spokes
  - grid_volumes
  - keep_raw
  - combine_coils
  - composite: {window: auto}
  - hypr: {variant: iterative}
  - fuse
  - mip: {angles_deg: [45, 90]}
