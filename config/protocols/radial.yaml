description: One fully sampled radial slice of the brain.
scanner: 3T
sequence: {kind: radial, matrix: 128, fov_mm: 220, thickness_mm: 5, views: 201, tr_ms: 8, flip_deg: 20}
subject: {kind: brain, fat_ppm: 4.7}
when_realistic: {subject: {kind: head}, receiver.noise: 0.0008}
