description: Ungated HYPR against a sliding composite; frames leave while the scan runs.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - compress_coils
  - composite: {window: auto}
  - hypr
  - mip
