"""Numerics on plain arrays. Nothing here knows of ISMRMRD."""
