"""Integrals along lines of sight through the Galaxy. Directions are Galactic unit vectors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments.values import Floats

_FARTHEST = 300.0
# A pixel centered on the cusp takes the value at so many of its sides from it.
_CUSP = 0.3
# So many directions stay in the cache.
_PIECE = 4096


def nfw_squared(
    directions: Floats, pixel_area: float, gamma: float, scale_radius: float, sun_distance: float
) -> Floats:
    """∫ρ² ds for ρ = (r / r_s)^-γ (1 + r / r_s)^(γ - 3)."""
    angles, closest = angles_from_center(directions, pixel_area), _CUSP * np.sqrt(pixel_area)
    return np.exp(
        np.interp(np.log(angles), *_halo_profile(closest, gamma, scale_radius, sun_distance))
    )


def angles_from_center(directions: Floats, pixel_area: float) -> Floats:
    return np.maximum(np.arccos(np.clip(directions[..., 0], -1, 1)), _CUSP * np.sqrt(pixel_area))


def halo_log_density(radius: Floats, gamma: Any, scale_radius: Any) -> Any:
    """ln ρ². Like the next, it is also a formula of θ."""
    inner, outer = np.log(radius) - np.log(scale_radius), np.log1p(radius / scale_radius)
    return gamma * (2 * (outer - inner)) - 6 * outer


def disk_log_density(radius: Floats, height: Floats, scale_height: Any, scale_radius: Any) -> Any:
    return -radius / scale_radius - height / scale_height


@functools.lru_cache(maxsize=600)
def _halo_profile(
    closest: float, gamma: float, scale_radius: float, sun_distance: float
) -> tuple[Floats, Floats]:
    """ln of angles from the center, and of the column at each."""
    grid = np.geomspace(closest, np.pi, 2000)
    impact, along = sun_distance * np.sin(grid), sun_distance * np.cos(grid)

    def squared_density(beyond_closest: Floats) -> Floats:
        return np.exp(halo_log_density(np.hypot(beyond_closest, impact), gamma, scale_radius))

    width = sun_distance * np.sin(np.minimum(grid, np.pi / 2))
    column = _integral(squared_density, -along, _FARTHEST * scale_radius, width, 200)
    return np.log(grid), np.log(column)


def disk(
    directions: Floats, scale_height: float, scale_radius: float, sun_distance: float
) -> Floats:
    """∫n ds for n = exp(-R / `scale_radius`) exp(-|z| / `scale_height`)."""
    flat, arguments = directions.reshape(-1, 3), (scale_height, scale_radius, sun_distance)
    pieces = np.array_split(flat, 1 + len(flat) // _PIECE)
    return np.concatenate([_disk(own, *arguments) for own in pieces]).reshape(directions.shape[:-1])


def _disk(directions: Floats, scale_height: float, scale_radius: float, sun: float) -> Floats:
    x, y, z = np.ascontiguousarray(directions.T)
    z = np.abs(z)

    def density(distance: Floats) -> Floats:
        radius = np.sqrt((distance * x - sun) ** 2 + (distance * y) ** 2)
        return np.exp(disk_log_density(radius, distance * z, scale_height, scale_radius))

    # The integrand has a kink where the line of sight passes the axis, so it is cut there.
    reach = 25 / (z / scale_height + np.hypot(x, y) / (scale_radius + sun / 12))
    kink = np.clip(sun * x / np.maximum(x * x + y * y, 1e-30), 0, reach)
    column = _integral(density, 0.0, kink, reach / 25, 24)
    return column + _integral(
        lambda beyond: density(kink + beyond), 0.0, reach - kink, reach / 25, 24
    )


_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def _integral(
    function: Callable[[Floats], Floats], start: Any, end: Any, width: Any, nodes: int
) -> Floats:
    """Gauss-Legendre quadrature with nodes crowded within `width` of zero."""
    low, high = np.arcsinh(start / width), np.arcsinh(end / width)
    total: Any = 0.0
    for node, weight in zip(*_gauss_rule(nodes), strict=True):
        sine = np.sinh(low + (high - low) * ((node + 1) / 2))
        total += weight * np.sqrt(1 + sine * sine) * function(width * sine)
    return total * width * (high - low) / 2
