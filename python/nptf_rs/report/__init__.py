"""A run as printed tables, image files and one HTML page."""
