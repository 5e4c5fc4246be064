"""Counts and exposure, masks, template shapes and map files."""

from . import masks, templates
from .files import read_map
from .resampling import resample
from .sky import Sky
from .skymap import SkyMap

__all__ = ["Sky", "SkyMap", "masks", "read_map", "resample", "templates"]
