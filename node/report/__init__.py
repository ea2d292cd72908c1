"""What a file holds, how it scores, and the page that shows it."""
