"""Work on finished images."""
