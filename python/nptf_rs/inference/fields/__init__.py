"""Gaussian fields in a scan or a fit. Given the named parameters, they are nearly Gaussian."""
