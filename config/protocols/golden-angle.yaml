description: Ungated golden-angle projections of the vessel tree as a bolus passes, 13 views a frame.
scanner: 3T
sequence:
  kind: radial
  order: golden
  matrix: 128
  fov_mm: 200
  thickness_mm: 140
  flip_deg: 35
  tr_ms: 20
  views: 13
  frames: 64
subject: {kind: vessels}
receiver: {coils: 4, noise: 0.00005}
when_realistic: {receiver.noise: 0.0001}
