"""Trajectories that are computed from their design, for readouts that carry none."""
