"""A fit's TOML file, turned into a likelihood and the options of its scan."""

from .fit import FitFile, load_fit, read_fit

__all__ = ["FitFile", "load_fit", "read_fit"]
