"""Compressed sensing: images that are sparse in wavelets, or of low rank over time."""
