"""What a user may add to, change in or pick from a scan as it is read."""
