"""Scanners and protocols of the emulator, as YAML."""
