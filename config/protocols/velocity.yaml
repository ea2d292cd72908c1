description: The tubes without and with flow encoding, 48 views each.
scanner: 3T
sequence:
  kind: radial
  matrix: 96
  fov_mm: 200
  tr_ms: 20
  venc_cm_s: 100
  views: 48
subject: {kind: tubes}
receiver: {coils: 4, noise: 0.0001}
when_realistic: {receiver.noise: 0.0015}
