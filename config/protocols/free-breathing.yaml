description: Ungated Cartesian passes through the breathing chest, with a navigator echo after every line.
scanner: 1.5T
sequence:
  kind: cartesian
  matrix: [64, 64]
  fov_mm: [320, 260]
  tr_ms: 10
  dwell_us: 8
  frames: 60
  order: random
  navigators: fixed
subject: {kind: chest, fat_ppm: 4.7}
receiver: {coils: 4, noise: 0.0002}
physiology: {heart_rate_bpm: 71, rr_variation: 0, breaths_per_min: 15.4}
when_realistic: {subject: {kind: thorax}, receiver.noise: 0.0015}
