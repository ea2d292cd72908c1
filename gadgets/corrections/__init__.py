"""Corrections that any trajectory can use. Each turns frames into those of a faultless scan."""
