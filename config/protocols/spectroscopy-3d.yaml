description: Water-suppressed 3D radial frames of the brain at stepped echo times.
scanner: 3T
sequence:
  kind: radial-3d
  matrix: 24
  fov_mm: 220
  flip_deg: 60
  tr_ms: 600
  te_ms: 2
  echo_steps: 128
  echo_step_ms: 1
  water_suppression: true
  dummies: 4
  views: 24
subject: {kind: brain, metabolites: 0.02, lipid: 0.01}
receiver: {coils: 4, noise: 0.0002}
when_realistic:
  subject: {kind: head, metabolites: 0.02, lipid: 0.01}
  imperfections.b0_gradient_hz_per_mm: [0.08, -0.05, 0]
  receiver.noise: 0.001
