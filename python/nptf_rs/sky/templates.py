"""Template shapes, each with a mean of 1 over the map, and PSF smoothing.

A shape is a flux template or the shape of a population. `pixels`, `nest` and `frame` are as in
`masks`. Distances are in kpc, and each pixel has the value at its center.
"""

from collections.abc import Iterable, Sized
from typing import TYPE_CHECKING, Any

import numpy as np

from .._values import Floats, check_not_negative, float_array, number, whole_number
from ..errors import InputError
from . import sight_lines
from .geometry import geometry_of, nside_of
from .maps import MapLike, is_unseen

if TYPE_CHECKING:
    from ..psf import PSF

__all__ = ["disk", "harmonics", "isotropic", "nfw_squared", "smooth"]

_MAX_DEGREE = 30


def isotropic(pixels: Any, *, nest: bool = False, frame: str = "galactic") -> Floats:
    return np.ones(geometry_of(pixels, nest, frame).shape)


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
    scale_radius = number(scale_radius, "scale_radius", positive=True)
    sun_distance = number(sun_distance, "sun_distance", positive=True)
    geometry = geometry_of(pixels, nest, frame)
    shape = sight_lines.nfw_squared(
        geometry.galactic_vectors(), geometry.pixel_area or 0.0, gamma, scale_radius, sun_distance
    )
    return shape / np.nanmean(shape)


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
    scale_height = number(scale_height, "scale_height", positive=True)
    scale_radius = number(scale_radius, "scale_radius", positive=True)
    sun_distance = number(sun_distance, "sun_distance", positive=True)
    directions = geometry_of(pixels, nest, frame).galactic_vectors()
    shape = sight_lines.disk(directions, scale_height, scale_radius, sun_distance)
    return shape / np.nanmean(shape)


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
    angles, maps = geometry_of(pixels, nest, frame).galactic_angles(), {}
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
        maps[name] = height * (np.sin if order < 0 else np.cos)(abs(order) * angles[1])
    return maps


def smooth(template: MapLike, psf: "PSF", *, nest: bool = False) -> Floats:
    """A Poissonian template as the instrument sees it. Never smooth a population's shape.

    The result is what `simulate` gives for very faint sources: photons start anywhere in their
    pixel. On a grid, those that pass the edge are lost. It is negative only if the template is.
    """
    values = float_array(template, "the template")
    sizes = np.where(is_unseen(values), np.nan, np.abs(values))
    check_not_negative(sizes.ravel(), np.ones(values.size, dtype=bool), "the template to smooth")
    if psf.nside is None and values.ndim != 2:
        raise InputError("this PSF is for a square grid, so the template must have two axes")
    if psf.nside is not None and (values.ndim != 1 or nside_of(values.size) != psf.nside):
        raise InputError(f"this PSF is for nside {psf.nside}, but the template is not")
    return psf.smooth(values, nest)
