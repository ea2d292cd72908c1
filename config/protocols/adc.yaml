description: The tubes, without flow, at 6 b-values, 24 views each.
scanner: 3T
sequence:
  kind: radial
  matrix: 96
  fov_mm: 200
  flip_deg: 70
  tr_ms: 1500
  b_values_s_per_mm2: [0, 150, 300, 500, 750, 1000]
  views: 24
  dummies: 2
subject: {kind: tubes, flow: 0}
receiver: {coils: 4, noise: 0.0001}
when_realistic: {subject: {kind: head}, sequence.fov_mm: 220, receiver.noise: 0.002}
