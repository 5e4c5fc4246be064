"""Pixels, frames, maps, masks and template shapes. No file is opened here."""

from . import masks, templates
from .resampling import resample
from .sky import Sky
from .skymap import SkyMap

__all__ = ["Sky", "SkyMap", "masks", "resample", "templates"]
