"""Radial, spiral and other trajectories: gridding, gradient delays and CG-SENSE."""
