"""Emulator protocols."""
