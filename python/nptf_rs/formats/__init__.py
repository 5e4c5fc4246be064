"""Files as maps, and maps as files."""

from ..sky import hooks
from .fits.writing import write_fits
from .gammapy_maps import from_gammapy
from .reading import read_map

__all__ = ["read_map"]

hooks.write_map, hooks.from_gammapy = write_fits, from_gammapy
