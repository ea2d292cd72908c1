description: A Cartesian volume of the brain.
scanner: 1.5T
sequence:
  kind: cartesian
  matrix: [64, 72]
  fov_mm: [192, 216]
  thickness_mm: 200
  partitions: 40
  tr_ms: 12
  dwell_us: 8
subject: {kind: brain, fat_ppm: 4.7}
receiver: {coils: 4}
when_realistic: {subject: {kind: head}, receiver.noise: 0.002}
