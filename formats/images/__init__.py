"""Images in the formats of other programs."""
