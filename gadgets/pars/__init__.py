"""Radial PARS (US 7,397,242)."""
