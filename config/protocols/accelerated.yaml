description: A Cartesian slice of the brain with every third line, and 24 reference lines.
scanner: 3T
sequence:
  kind: cartesian
  matrix: [160, 192]
  fov_mm: [180, 216]
  thickness_mm: 5
  flip_deg: 35
  tr_ms: 40
  dwell_us: 6
  acceleration: [3, 1]
  reference_lines: 24
subject: {kind: brain, fat_ppm: 4.7}
receiver: {noise: 0.0002}
when_realistic: {subject: {kind: head}, receiver.noise: 0.0008}
