"""A PSF in the form that the chain takes. Lengths are straight distances, in pixel sides."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..likelihood.fitted_map import FittedMap
from ..likelihood.psf_scale import scale_range
from ..psf.profile import Profile
from ..psf.scatter import Grid, Sphere
from ..psf.tables import PSF

Surface = Sphere | Grid

# Out to here, a sharp PSF is integrated over each pixel's own outline.
_LONGEST_LEG, _LEGS, _FINER = 4.4, 160, 3
# A PSF that has more of its light within one side is sharp.
_SHARP = 0.1
_RADII = np.geomspace(1e-3, 1e5, 800)
# A source's and a target's places in their pixels spread their distance by this much.
_JITTER = 6**-0.5
_LEAST_NSIDE = 4
# In ln(scale). Halfway between two, a share is then off by under 0.1%.
_SCALE_STEP = 0.04


class Beam(NamedTuple):
    """`rust/sources/src/beam.rs` describes these tables."""

    beyond: np.ndarray
    longest_leg: float
    radial: Floats
    farthest: float


def surface_of(maps: list[FittedMap]) -> Surface:
    """Of maps that have the same pixels. Without a PSF their places do not matter."""
    sky, psfs = maps[0].sky, [one.psf for one in maps if one.populations]
    if any(psf.profile is None and psf.lights_several_pixels for psf in psfs):
        raise InputError(
            "an exact fit needs to know where a source's photons land, but this PSF is only a "
            "table of fractions. Make it from a profile, such as with psf.king or psf.from_profile"
        )
    for psf in (psf for psf in psfs if psf.profile):
        if (psf.nside or _LEAST_NSIDE) < _LEAST_NSIDE:
            raise InputError(f"an exact fit with a PSF needs an nside of {_LEAST_NSIDE} or more")
        return psf.surface(sky.shape, sky.nest)
    return Grid((1, sky.geometry.size), 1.0)


class Scale(NamedTuple):
    """Of a band's PSF, over the draws that the chain is laid out for."""

    least: float = 1.0
    typical: float = 1.0
    most: float = 1.0
    width: Any = None
    """If it floats, the formula of its place among `log_scales`."""


def at_scale(one: FittedMap, scale: float) -> FittedMap:
    return one if scale == 1 else one.with_wider_psf(scale)


def profiles_of(one: FittedMap) -> list[Profile]:
    """One for each zone, or none for a perfect instrument."""
    psfs: list[PSF] = [psf for psf, _ in one.psf.zones(one.sky.geometry)]
    return [psf.profile for psf in psfs if psf.profile and one.populations]


def log_scales(one: FittedMap) -> Floats:
    """Of the scales that a PSF is tabulated at. The core has tables of sites at every fourth."""
    if one.psf_scale is None:
        return np.zeros(1)
    low, high = np.log(scale_range(one.psf_scale))
    return np.linspace(low, high, 1 + 4 * math.ceil((high - low) / (4 * _SCALE_STEP)))


@functools.lru_cache(64)
def beam(profile: Profile, surface: Surface, farthest: float, scale: float) -> Beam:
    def enclosed(distances: Floats) -> Floats:
        return profile.enclosed(surface.angles(distances) / scale)

    beyond = np.empty((0, 0), np.float32)
    if enclosed(np.ones(1)) > _SHARP:
        legs = _LONGEST_LEG * np.linspace(0, 1, _FINER * (_LEGS - 1) + 1) ** 2
        heights = np.maximum(legs[::_FINER, None], 1e-12)
        outside = 1 - enclosed(np.hypot(heights, (legs[1:] + legs[:-1]) / 2))
        turns = np.diff(np.arctan2(legs, heights), axis=1) / (2 * np.pi)
        sums = np.pad(np.cumsum(outside * turns, axis=1), [(0, 0), (1, 0)])
        beyond = sums[:, ::_FINER].astype(np.float32)
    # A pixel that is turned at 22.5° to the source stands for every way that it may lie.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = (nodes[:, None] + 1j * nodes).ravel() / 2 * np.exp(1j * np.pi / 8)
    radii = np.abs(farthest * np.linspace(0, 1, 2048)[:, None] ** 2 + points) + 1e-6
    densities = (enclosed(1.01 * radii) - enclosed(0.99 * radii)) / (0.04 * np.pi * radii**2)
    return Beam(beyond, _LONGEST_LEG, densities @ np.outer(weights, weights).ravel() / 4, farthest)


class Wings:
    """What a band's PSFs put beyond each radius. Where its zones differ, the worst counts."""

    def __init__(self, one: FittedMap, surface: Surface, scale: float = 1.0) -> None:
        angles = surface.angles(_RADII) / scale
        enclosed = np.array([own.enclosed(angles) for own in profiles_of(one)] or [1 + 0 * _RADII])
        self.is_perfect, self._light = not profiles_of(one), 1 - enclosed
        rings = np.diff(enclosed, prepend=0) ** 2 / (np.pi * np.diff(_RADII**2, prepend=0))
        squares = np.cumsum(rings[:, ::-1], axis=1)[:, ::-1]
        self._squares = (squares - rings).max(axis=0)
        self.squares = float(squares.max())
        """Over all pixels, if they were small."""
        self.sigma = np.inf if self.is_perfect else float((4 * np.pi * self.squares) ** -0.5)
        """Of the Gaussian that is as concentrated as its sharpest PSF."""

    def radius_for_light(self, share: float) -> float:
        return float(_first_radius(self._light.max(axis=0), share))

    def radius_for_squares(self, most: Floats | float) -> Floats:
        """Beyond which the pixels' shares, squared, sum to at most so much."""
        return _first_radius(self._squares, most)

    def light_beyond(self, radii: Floats) -> Floats:
        """That of the pixels whose centers are farther from the center of the source's."""
        offsets, weights = np.polynomial.hermite_e.hermegauss(5)
        shares = np.interp(radii[:, None] + _JITTER * offsets, _RADII, self._light.mean(axis=0))
        return shares @ weights / weights.sum()

    def by_zone(self, radius: float) -> Floats:
        """Each zone's light beyond a radius, over their mean."""
        shares = np.array([np.interp(radius, _RADII, own) for own in self._light]) + 1e-12
        return shares / shares.mean()

    def shares_at(self, distances: Floats) -> Floats:
        """Roughly, that of a pixel whose center is so far from the center of the source's."""
        inner, outer = (self.light_beyond(distances + step) for step in (-0.25, 0.25))
        return (inner - outer) / (np.pi * distances)


def _first_radius(falling: Floats, level: Floats | float) -> Floats:
    return _RADII[np.minimum(np.searchsorted(-falling, np.negative(level)), _RADII.size - 1)]
