description: Spirals, EPI and others, corrected by a field map from a file or from the scan's own echoes.
steps:
  - include: {cartesian: prepare-frames-cartesian, other: prepare-frames-radial}
  - off_resonance
  - include: {cartesian: finish-cartesian, other: finish-radial}
