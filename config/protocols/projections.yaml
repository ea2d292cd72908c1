description: Two thick-slab views of the vessel tree, 60° apart, as a bolus passes; then a 3D volume.
scanner: 3T
sequence:
  kind: projections
  angles_deg: [0, 60]
  matrix: 96
  fov_mm: 200
  flip_deg: 35
  tr_ms: 20
  views: 12
  frames: 36
  volume: {matrix: [80, 88], fov_mm: [180, 198], thickness_mm: 126, partitions: 56, flip_deg: 30}
subject: {kind: vessels}
receiver: {coils: 4, noise: 0.00002}
when_realistic: {receiver.noise: 0.00005}
