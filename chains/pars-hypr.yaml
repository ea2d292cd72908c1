description: PARS on each frame, and then HYPR against a sliding composite.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - compress_coils
  - pars
  - composite: {window: 8}
  - hypr: {variant: local, blur_px: 4}
  - mip
