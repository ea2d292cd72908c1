"""Philips raw files."""
