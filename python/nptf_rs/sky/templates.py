"""Template shapes, each with a mean of 1 over the map, and PSF smoothing.

A shape is a flux template or the shape of a population. `pixels`, `nest` and `frame` are as in
`masks`. Distances are in kpc, and each pixel has the value at its center, in proportion to its
solid angle.
"""

from collections.abc import Iterable, Sized
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments.units import DISTANCE, is_per_area, unit_of
from ..arguments.values import Floats, number, refuse_pixels, whole_number
from ..errors import InputError
from . import sight_lines
from .geometry import Geometry, nside_of
from .maps import MapLike, geometry_of, map_like, own_copy, with_nan_in_gaps
from .skymap import SkyMap, place_of

if TYPE_CHECKING:
    from ..psf import PSF

__all__ = ["disk", "harmonics", "isotropic", "nfw_squared", "smooth"]

_MAX_DEGREE = 30


def isotropic(pixels: Any, *, nest: bool = False, frame: str = "galactic") -> Floats:
    geometry = geometry_of(pixels, nest, None)
    return _with_mean_of_1(pixels, np.ones(geometry.size), geometry)


def _with_mean_of_1(pixels: Any, densities: Floats, geometry: Geometry) -> Floats:
    shape = densities.ravel() * geometry.relative_areas()
    return map_like(pixels, shape / np.nanmean(shape), geometry)


def nfw_squared(
    pixels: Any,
    gamma: float = 1.0,
    scale_radius: float = 20.0,
    sun_distance: float = 8.5,
    *,
    nest: bool = False,
    frame: str = "galactic",
) -> Floats:
    """∫ρ² ds for ρ = (r / r_s)^-γ (1 + r / r_s)^(γ - 3)."""
    gamma = number(gamma, "gamma")
    scale_radius = number(scale_radius, "scale_radius", positive=True, unit=DISTANCE)
    sun_distance = number(sun_distance, "sun_distance", positive=True, unit=DISTANCE)
    geometry = geometry_of(pixels, nest, frame)
    shape = sight_lines.nfw_squared(
        geometry.galactic_vectors(), geometry.pixel_area or 0.0, gamma, scale_radius, sun_distance
    )
    return _with_mean_of_1(pixels, shape, geometry)


def disk(
    pixels: Any,
    scale_height: float = 0.3,
    scale_radius: float = 5.0,
    sun_distance: float = 8.5,
    *,
    nest: bool = False,
    frame: str = "galactic",
) -> Floats:
    """∫n ds for n = exp(-R / `scale_radius`) exp(-|z| / `scale_height`)."""
    scale_height = number(scale_height, "scale_height", positive=True, unit=DISTANCE)
    scale_radius = number(scale_radius, "scale_radius", positive=True, unit=DISTANCE)
    sun_distance = number(sun_distance, "sun_distance", positive=True, unit=DISTANCE)
    geometry = geometry_of(pixels, nest, frame)
    shape = sight_lines.disk(geometry.galactic_vectors(), scale_height, scale_radius, sun_distance)
    return _with_mean_of_1(pixels, shape, geometry)


def harmonics(
    pixels: Any, degrees: Any, *, nest: bool = False, frame: str = "galactic"
) -> dict[str, Floats]:
    """Real spherical harmonics in Galactic coordinates, by names like `y_2_1`.

    `degrees` lists pairs (l, m), or is a number, for every pair from l = 1 up to it. A map is
    Re Y_lm, or for a negative m Im Y_l|m|.
    """
    from scipy.special import sph_harm_y

    if not isinstance(degrees, Iterable):
        top = whole_number(degrees, "the highest degree", 1, _MAX_DEGREE)
        degrees = [(degree, m) for degree in range(1, top + 1) for m in range(-degree, degree + 1)]
    angles, maps = (geometry := geometry_of(pixels, nest, frame)).galactic_angles(), {}
    # HEALPix pixels lie in rings, so few latitudes differ.
    colatitudes, rings = np.unique(angles[0], return_inverse=True)
    for pair in degrees:
        if not isinstance(pair, Sized) or len(pair) != 2:
            raise InputError(f"each harmonic must be a pair (l, m), not {pair!r}")
        degree = whole_number(pair[0], "a harmonic's l", 0, 500)  # type: ignore[index]
        order = whole_number(pair[1], f"m for l = {degree}", -degree, degree)  # type: ignore[index]
        if (name := f"y_{degree}_{order}") in maps:
            raise InputError(f"the harmonic ({degree}, {order}) is listed twice")
        height = sph_harm_y(degree, abs(order), colatitudes, 0.0).real[
            rings.reshape(angles[0].shape)
        ]
        wave = (np.sin if order < 0 else np.cos)(abs(order) * angles[1])
        maps[name] = map_like(pixels, height * wave, geometry)
    return maps


def smooth(template: MapLike, psf: "PSF", *, nest: bool = False) -> Floats:
    """A Poissonian template as the instrument sees it. Never smooth a population's shape.

    The result is what `simulate` gives for very faint sources: photons start anywhere in their
    pixel. On a grid, those that pass the edge are lost. It is negative only if the template is.
    A gap stays one, and is taken to shine like the pixels beside it. `nest` is for a plain array.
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
