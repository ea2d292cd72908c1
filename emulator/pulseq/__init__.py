"""Other people's Pulseq files: their text, their events, and the scan that their k-space describes."""
