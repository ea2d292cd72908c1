description: Segmented, ECG-triggered Cartesian cine of the heart in one breath-hold.
scanner: 1.5T
sequence:
  kind: cartesian
  matrix: [128, 96]
  fov_mm: [320, 240]
  tr_ms: 6
  dwell_us: 6
  lines_per_beat: 8
  frames: 12
  gating: {phases: 16}
subject: {kind: chest, fat_ppm: 4.7}
physiology: {breath_hold: true}
when_realistic: {subject: {kind: thorax}, receiver.noise: 0.001}
