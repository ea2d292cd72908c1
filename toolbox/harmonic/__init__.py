"""The generalized harmonic model of motion (US 6,088,611)."""
