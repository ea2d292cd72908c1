description: Three Cartesian slices of the brain.
scanner: 3T
sequence:
  kind: cartesian
  matrix: [160, 192]
  fov_mm: [180, 216]
  thickness_mm: 5
  slices: 3
  slice_gap_mm: 7
  flip_deg: 35
  tr_ms: 40
  dwell_us: 6
subject: {kind: brain, fat_ppm: 4.7}
when_realistic: {subject: {kind: head}, receiver.noise: 0.0015}
