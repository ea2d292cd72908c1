description: The tubes at 12 echo times, 16 views each.
scanner: 3T
sequence:
  kind: radial
  matrix: 96
  fov_mm: 200
  flip_deg: 70
  tr_ms: 1500
  te_ms: 5
  echo_steps: 12
  echo_step_ms: 14
  views: 16
  dummies: 2
subject: {kind: tubes}
receiver: {coils: 4, noise: 0.0001}
when_realistic: {subject: {kind: head}, sequence.fov_mm: 220, receiver.noise: 0.004}
