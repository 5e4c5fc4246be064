"""The fixed shapes of `nptf_rs.templates`."""

from collections.abc import Iterable, Sized
from typing import Any

import numpy as np

from ..arguments.units import DISTANCE
from ..arguments.values import Floats, number, whole_number
from ..errors import InputError
from . import sight_lines
from .geometry import Geometry
from .maps import geometry_of, map_like

_MAX_DEGREE = 30


def isotropic(pixels: Any, *, nest: bool = False, frame: str = "galactic") -> Floats:
    """The same intensity everywhere, with a mean of 1."""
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

    A map is Re Y_lm, or for a negative m Im Y_l|m|.

    Args:
        degrees: Pairs (l, m), or a number, for every pair from l = 1 up to it.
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
