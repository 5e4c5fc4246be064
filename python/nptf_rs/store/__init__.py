"""Run and study folders, their lock and their migrations."""

from .comparison import compare
from .loading import load

__all__ = ["compare", "load"]
