"""Vendors' raw files."""
