"""Cardiac and respiratory gating."""
