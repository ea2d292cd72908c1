"""Tables of resonances."""
