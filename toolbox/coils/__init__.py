"""Receiver channels: noise, compression and sensitivity maps."""
