"""Gammapy's maps, which are read as the FITS files that they would write."""

import io
from typing import Any

import numpy as np

from ..errors import InputError
from ..sky import SkyMap


def from_gammapy(given: Any, name: str) -> SkyMap:
    from .fits.cube import open_fits

    if not given.geom.is_flat or given.geom.is_region:
        raise InputError(f"{name} is a gammapy map of several bands, or of a region: give an image")
    given.copy(data=np.asarray(given.data, dtype=float)).to_hdulist().writeto(file := io.BytesIO())
    with open_fits(io.BytesIO(file.getvalue())) as cube:
        return cube.read(None)
