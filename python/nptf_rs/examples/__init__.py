"""Real data sets with a fit for each, in a folder that is ready to run."""

from .folders import example

__all__ = ["example"]
