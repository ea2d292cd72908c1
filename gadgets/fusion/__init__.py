"""Fusion of a 2D series with a 3D volume (US 8,620,404)."""
