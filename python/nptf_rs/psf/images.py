"""A PSF from its picture."""

from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import warn
from ..arguments.units import ANGLE
from ..arguments.values import number
from ..errors import InputError
from ..sky.maps import MapLike, own_copy, with_nan_in_gaps
from .tables import NODES, PSF, from_profile

_MAX_ELONGATION = 1.25


@keeps_doubts()
def from_image(
    image: MapLike,
    *,
    image_pixel_size: float | None = None,
    nside: int | None = None,
    pixel_size: float | None = None,
    nodes: int = NODES,
) -> PSF:
    """For an image of a point source, averaged in rings about its peak.

    Without `nside` or `pixel_size`, the PSF is for a map with the image's own pixels.

    Args:
        image: A map or an array, in any unit.
        image_pixel_size: In degrees, for an image that does not state it.
    """
    from scipy.ndimage import map_coordinates

    given = own_copy(image, "the PSF's image")
    values = np.nan_to_num(with_nan_in_gaps(given), posinf=np.nan, neginf=np.nan)
    if values.ndim != 2 or min(values.shape) < 3:
        raise InputError(f"a PSF's image needs at least 3 × 3 pixels, not the shape {values.shape}")
    if not values.max() > 0 or values.min() < -0.01 * values.max():
        raise InputError("a PSF's image must be finite, not negative, and not all zero")
    if image_pixel_size is None and (area := getattr(given, "pixel_area", None)):
        image_pixel_size = float(np.degrees(np.sqrt(area)))
    if image_pixel_size is None:
        raise InputError("the PSF's image does not state its scale: give image_pixel_size")
    step = number(image_pixel_size, "image_pixel_size", positive=True, unit=ANGLE)
    center = _center(values)
    reach = np.hypot(*np.maximum(center, np.array(values.shape) - 1 - center)) + 1
    radii = np.linspace(0, reach, min(int(8 * reach), 4000))
    turns = np.exp(2j * np.pi * np.arange(360) / 360) * radii[:, None]
    points = center[:, None, None] + [turns.imag, turns.real]
    densities = map_coordinates(values, points, mode="grid-constant").mean(axis=1)
    if nside is None and pixel_size is None:
        pixel_size = step
    return from_profile(
        radii * step, np.maximum(densities, 0), nside=nside, pixel_size=pixel_size, nodes=nodes
    )


def _center(values: np.ndarray) -> Any:
    core = np.maximum(values - 0.1 * values.max(), 0).ravel()
    places = np.indices(values.shape).reshape(2, -1)
    # A pixel's own extent keeps a core of one or two pixels from looking long.
    narrow, wide = np.linalg.eigvalsh(np.cov(places, aweights=core, bias=True) + np.eye(2) / 2)
    if wide > _MAX_ELONGATION**2 * narrow:
        warn(
            f"the PSF's core is {np.sqrt(wide / narrow):.1f} times as long as wide, "
            "but is taken to be round"
        )
    return np.average(places, axis=1, weights=core)
