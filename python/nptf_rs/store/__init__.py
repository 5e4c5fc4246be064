"""Run and study folders, their lock and their migrations."""

from .comparison import compare
from .run_folder import load

__all__ = ["compare", "load"]
