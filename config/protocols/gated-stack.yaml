description: Gated stack of stars through the vessel tree, two of three partitions each heartbeat (A with B or C).
scanner: 3T
sequence:
  kind: radial
  matrix: 128
  fov_mm: 200
  thickness_mm: 90
  partitions: 3
  schedule: abc
  flip_deg: 35
  rf_centre: 0.7
  views: 10
  frames: 20
  gating: {phases: 3, delay_ms: 20, interval_ms: 200}
subject: {kind: vessels}
receiver: {coils: 4, noise: 0.0001}
physiology: {breath_hold: true}
when_realistic: {receiver.noise: 0.0004}
