"""Highly constrained backprojection (US 7,865,227)."""
