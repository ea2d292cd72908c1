description: PARS on each frame, and then HYPR against a sliding composite.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - compress_coils
  # Each frame needs new weights. HYPR takes its detail from the composite, so fewer reference points will do.
  - pars: {angular_acceleration: 4}
  - composite: {window: 8, step: 4}
  - hypr: {variant: local, blur_px: 4}
  - mip
