"""Cartesian scans: GRAPPA, partial Fourier, EPI and averages."""
