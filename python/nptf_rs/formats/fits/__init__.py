"""FITS files as maps. Importing any of these modules loads Astropy."""
