description: The gated angiogram through a whole chest, with a mask breath-hold before the contrast one.
scanner: 3T
sequence:
  kind: radial
  matrix: 256
  fov_mm: 320
  thickness_mm: 8
  flip_deg: 35
  rf_centre: 0.7
  tr_ms: 4.5
  views: 10
  frames: 20
  gating: {phases: 6, delay_ms: 20, interval_ms: 120}
  mask: true
subject: {kind: chest, bolus: true, chambers: false}
physiology: {breath_hold: true}
when_realistic: {subject: {kind: thorax, bolus: true}, sequence.matrix: 192, receiver.noise: 0.0005}
