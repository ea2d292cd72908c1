description: Series of frames over a stepped parameter, on any trajectory.
steps:
  - include: prepare-radial
  - frames
  - include: prepare-spokes
  - compress_coils
  - stepped_series
