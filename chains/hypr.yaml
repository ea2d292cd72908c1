description: Ungated HYPR against a sliding composite; frames leave while the scan runs.
steps:
  - include: prepare-radial
  - frames
  - compress_coils
  - composite: {window: auto}
  - hypr
  - mip
