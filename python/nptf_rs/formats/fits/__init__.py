"""FITS files as maps."""
