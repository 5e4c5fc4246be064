"""A run as printed text, image files and an HTML page."""
