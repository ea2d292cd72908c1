"""Non-Cartesian k-space: designs, density weights, gridding, gradient delays and CG-SENSE."""
