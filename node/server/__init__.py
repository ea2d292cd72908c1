"""The node. One process listens and spools; warm worker processes reconstruct."""
