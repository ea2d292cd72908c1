"""Pulse sequences, as streams of Pulseq blocks."""
