"""Emulated scanners."""
