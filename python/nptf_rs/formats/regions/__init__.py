"""Regions as DS9, CIAO, CASA and FITS tables write them, placed on a map."""
