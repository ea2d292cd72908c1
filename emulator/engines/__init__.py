"""From played waveforms to received signal."""
