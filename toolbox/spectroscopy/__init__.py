"""Spectroscopy (US 7,408,347), and Dixon separation of water and fat."""
