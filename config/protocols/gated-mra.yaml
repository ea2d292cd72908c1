description: ECG-triggered radial angiogram of the chest's vessels in one breath-hold, 10 views a frame, as a bolus passes.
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
subject: {kind: chest, bolus: true, chambers: false, tissue: 0}
physiology: {breath_hold: true}
when_realistic: {subject: {kind: thorax, bolus: true}, sequence.matrix: 192, receiver.noise: 0.0005}
