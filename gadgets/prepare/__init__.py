"""From raw acquisitions to the frames of each image."""
