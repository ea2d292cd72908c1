description: The tubes at 8 echo times, without and with flow encoding, 14 views each.
scanner: 3T
sequence:
  kind: radial
  matrix: 96
  fov_mm: 200
  flip_deg: 70
  tr_ms: 1500
  te_ms: 6
  echo_steps: 8
  echo_step_ms: 20
  venc_cm_s: 100
  views: 14
  dummies: 2
subject: {kind: tubes}
receiver: {coils: 4, noise: 0.0001}
when_realistic: {receiver.noise: 0.004}
