"""Files as maps, and maps as files."""

from .reading import read_map

__all__ = ["read_map"]
