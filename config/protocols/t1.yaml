description: A slab of the tubes at 6 flip angles, 24 views each. A thin slice's profile would bias T1.
scanner: 3T
sequence:
  kind: radial
  matrix: 96
  fov_mm: 200
  thickness_mm: 48
  partitions: 4
  tr_ms: 15
  flips_deg: [3, 6, 10, 15, 22, 30]
  views: 24
subject: {kind: tubes}
receiver: {coils: 4, noise: 0.00003}
when_realistic: {subject: {kind: head}, sequence.fov_mm: 220, receiver.noise: 0.0005}
