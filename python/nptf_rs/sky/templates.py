"""Template shapes, each with a mean of 1 over the map, and PSF smoothing.

A shape is a flux template or the shape of a population. `pixels`, `nest` and `frame` are as in
`masks`. Distances are in kpc, and each pixel has the value at its center.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._values import Floats, check_not_negative, float_array, number
from ..errors import InputError
from .geometry import geometry_of, nside_of
from .maps import MapLike

if TYPE_CHECKING:
    from ..psf import PSF

__all__ = ["disk", "isotropic", "nfw_squared", "smooth"]

_FARTHEST = 300.0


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
    # A pixel centered on the cusp takes the value at a typical distance within it.
    closest = 0.3 * np.sqrt(geometry.pixel_area or 0.0)
    angles = np.maximum(np.arccos(np.clip(geometry.galactic_vectors()[..., 0], -1, 1)), closest)
    grid = np.geomspace(closest, np.pi, 2000)
    impact, along = sun_distance * np.sin(grid), sun_distance * np.cos(grid)

    def squared_density(beyond_closest: Floats) -> Floats:
        x = np.hypot(beyond_closest, impact) / scale_radius
        return (x**-gamma * (1 + x) ** (gamma - 3)) ** 2

    width = sun_distance * np.sin(np.minimum(grid, np.pi / 2))
    column = _integral(squared_density, -along, _FARTHEST * scale_radius, width, 200)
    shape = np.exp(np.interp(np.log(angles), np.log(grid), np.log(column)))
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
    x, y, z = np.moveaxis(geometry_of(pixels, nest, frame).galactic_vectors(), -1, 0)

    def density(distance: Floats) -> Floats:
        radius = np.hypot(distance * x - sun_distance, distance * y)
        return np.exp(-radius / scale_radius - distance * np.abs(z) / scale_height)

    # The integrand has a kink where the line of sight passes the axis, so the integral is cut
    # there.
    reach = 25 / (np.abs(z) / scale_height + np.hypot(x, y) / (scale_radius + sun_distance / 12))
    kink = np.clip(sun_distance * x / np.maximum(x * x + y * y, 1e-30), 0, reach)
    shape = _integral(density, 0.0, kink, reach / 25, 24)
    shape += _integral(lambda beyond: density(kink + beyond), 0.0, reach - kink, reach / 25, 24)
    return shape / np.nanmean(shape)


def _integral(
    function: Callable[[Floats], Floats], start: Any, end: Any, width: Any, nodes: int
) -> Floats:
    """Gauss-Legendre quadrature with nodes crowded within `width` of zero."""
    low, high = np.arcsinh(start / width), np.arcsinh(end / width)
    total: Any = 0.0
    for node, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True):
        angle = low + (high - low) * (node + 1) / 2
        total += weight * np.cosh(angle) * function(width * np.sinh(angle))
    return total * width * (high - low) / 2


def smooth(template: MapLike, psf: "PSF", *, nest: bool = False) -> Floats:
    """A Poissonian template as the instrument sees it. Never smooth a population's shape.

    The result is never negative, and it is what `simulate` gives for very faint sources: photons
    start anywhere in their pixel. On a grid, those that pass the edge are lost.
    """
    values = float_array(template, "the template")
    check_not_negative(values.ravel(), np.ones(values.size, dtype=bool), "the template to smooth")
    if psf.nside is None and values.ndim != 2:
        raise InputError("this PSF is for a square grid, so the template must have two axes")
    if psf.nside is not None and (values.ndim != 1 or nside_of(values.size) != psf.nside):
        raise InputError(f"this PSF is for nside {psf.nside}, but the template is not")
    return psf.smooth(values, nest)
