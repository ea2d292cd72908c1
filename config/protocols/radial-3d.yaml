description: 3D radial frames of the vessel tree as a bolus passes, in spiral order on the sphere.
scanner: 3T
sequence: {kind: radial-3d, matrix: 64, fov_mm: 200, flip_deg: 30, tr_ms: 5, views: 200, frames: 16}
subject: {kind: vessels}
receiver: {coils: 4, noise: 0.0002}
when_realistic: {receiver.noise: 0.0005}
