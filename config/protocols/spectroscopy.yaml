description: Water-suppressed radial frames of the brain at 256 echo times, 4 views each.
scanner: 3T
sequence:
  kind: radial
  matrix: 32
  fov_mm: 220
  thickness_mm: 15
  flip_deg: 60
  tr_ms: 1000
  te_ms: 3
  echo_steps: 256
  echo_step_ms: 1
  water_suppression: true
  dummies: 4
  views: 4
subject: {kind: brain, metabolites: 0.02, lipid: 0.01}
receiver: {coils: 4, noise: 0.0002}
when_realistic:
  subject: {kind: head, metabolites: 0.02, lipid: 0.01}
  imperfections.b0_gradient_hz_per_mm: [0.08, -0.05, 0]
  receiver.noise: 0.001
