"""Counts and exposure, masks, template shapes and map files."""

from . import masks, templates
from .files import read_map
from .maps import SkyMap
from .sky import Sky

__all__ = ["Sky", "SkyMap", "masks", "read_map", "templates"]
