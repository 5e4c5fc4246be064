"""Run and study folders, their lock and their migrations."""

from .loading import load

__all__ = ["load"]
