description: A Cartesian slice of the still chest at three echo times, in an uneven field.
scanner: 1.5T
sequence: {kind: cartesian, matrix: [128, 96], fov_mm: [340, 255], tr_ms: 20, te_ms: 2.8, echo_steps: 3, echo_step_ms: 1.5, dwell_us: 2.5}
subject: {kind: chest, heart_motion: 0, breathing_motion: 0}
imperfections: {b0_offset_hz: 15, b0_gradient_hz_per_mm: [0.3, -0.2, 0]}
receiver: {coils: 4, noise: 0.0001}
when_realistic: {subject: {kind: thorax, heart_motion: 0, breathing_motion: 0}, receiver.noise: 0.001}
