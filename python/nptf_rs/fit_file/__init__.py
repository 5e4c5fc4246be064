"""A fit's TOML file, turned into a likelihood."""

from .fit import FitFile, read_fit

__all__ = ["FitFile", "read_fit"]
