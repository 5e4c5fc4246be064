"""The posterior, its folder on disk, and its plots."""

from .comparison import compare
from .folder import load
from .posterior import Posterior

__all__ = ["Posterior", "compare", "load"]
