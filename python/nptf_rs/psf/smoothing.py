"""A template as the instrument sees it."""

from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.units import is_per_area, unit_of
from ..arguments.values import Floats, refuse_pixels
from ..errors import InputError
from ..sky.geometry import nside_of
from ..sky.maps import MapLike, own_copy, with_nan_in_gaps
from ..sky.skymap import SkyMap, place_of
from .tables import PSF


@keeps_doubts()
def smooth(template: MapLike, psf: PSF, *, nest: bool = False) -> Floats:
    """A Poissonian template as the instrument sees it. Never smooth a population's shape.

    The result is what `simulate` gives for very faint sources: photons start anywhere in their
    pixel. On a grid, those that pass the edge are lost. It is negative only if the template is. A
    gap stays one, and is taken to shine like the pixels beside it.

    Args:
        template: A map, in any unit.
        psf: A `PSF` that was made from a profile, for the same pixels.
    """
    given = own_copy(template, "the template")
    values, place = with_nan_in_gaps(given), place_of(given)
    flat = values.ravel()
    refuse_pixels(np.isinf(flat), flat, "the template to smooth", "infinite", "pixel")
    if psf.nside is None and values.ndim != 2:
        raise InputError("this PSF is for a square grid, so the template must have two axes")
    if psf.nside is not None and (values.ndim != 1 or nside_of(values.size) != psf.nside):
        raise InputError(f"this PSF is for nside {psf.nside}, but the template is not")
    areas: Any = 1.0
    if place is not None and place.pixel_area is not None:
        psf.check_fits(place)
        # What is per steradian is already free of the pixels' sizes.
        nest, areas = place.nest, 1.0 if is_per_area(unit_of(given)) else place.relative_areas()
    result = psf.smooth((flat / areas).reshape(values.shape), nest).ravel() * areas
    result = result.reshape(values.shape)
    return given.with_values(result, gaps=np.isnan(result)) if isinstance(given, SkyMap) else result
