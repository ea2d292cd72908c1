"""What lies in the scanner. Coordinates are the patient's, in mm: x to the left, y to the back, z to the head."""
