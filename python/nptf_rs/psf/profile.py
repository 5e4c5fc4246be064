"""A radial profile, held as the fraction of photons within each radius. Radii are in radians."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats, float_array
from ..errors import InputError

_CELLS = 1 << 15
_DEEPEST = 24.0


@dataclass(frozen=True, eq=False)
class Profile:
    # Near the center the enclosed fraction is linear in the radius squared.
    squared_radii: Floats
    fractions: Floats

    @classmethod
    def of(cls, density: Callable[[Any], Any], max_radius: float, on_sphere: bool) -> "Profile":
        """From the density per solid angle, in any normalisation."""
        if on_sphere and max_radius > np.pi * (1 + 1e-12):
            raise InputError("on a sphere a PSF cannot reach past 180°")
        edges = np.geomspace(1e-8 * max_radius, max_radius, 1 << 15)
        radii = np.sqrt(edges[:-1] * edges[1:])
        try:
            values = np.broadcast_to(density(radii), radii.shape)
        except (TypeError, ValueError):
            values = np.array([density(radius) for radius in radii.tolist()])
        values = float_array(np.asarray(values), "the PSF profile")
        bad = ~np.isfinite(values) | (values < 0)
        if bad.any():
            where = np.degrees(radii[bad.argmax()])
            raise InputError(f"the PSF profile is negative or not finite at {where:.3g}°")
        enclosed = np.cumsum(values * (np.sin(radii) if on_sphere else radii) * np.diff(edges))
        if not enclosed[-1] > 0:
            raise InputError("the PSF profile is zero everywhere")
        return cls(np.append(0, edges[1:] ** 2), np.append(0, enclosed / enclosed[-1]))

    def enclosed(self, radius: Any) -> Floats:
        # The radii are evenly spaced in their logarithm, so no search is needed.
        squares, last = self.squared_radii, self.squared_radii.size - 1
        square = np.minimum(np.square(radius), squares[last])
        place = np.log(np.maximum(square, squares[1]) / squares[1]) / np.log(
            squares[2] / squares[1]
        )
        low = np.minimum(place.astype(np.intp) + (square > squares[1]), last - 1)
        along = (square - squares[low]) / (squares[low + 1] - squares[low])
        return self.fractions[low] + along * (self.fractions[low + 1] - self.fractions[low])

    def radius(self, fraction: Any) -> Floats:
        """The radius that encloses `fraction`: for uniform fractions, a draw from the PSF."""
        return np.sqrt(np.interp(fraction, self.fractions, self.squared_radii))

    def scaled(self, factor: float) -> "Profile":
        return Profile(self.squared_radii * factor**2, self.fractions)

    def wings(self, radius: float) -> "Profile":
        """That of the photons outside a radius, if there are any to speak of."""
        inside = float(self.enclosed(radius))
        outside = np.maximum(self.fractions - inside, 0) / max(1 - inside, 1e-9)
        return Profile(self.squared_radii, outside) if inside < 1 - 1e-9 else self

    def radii_beyond(self, depths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw from outside each radius that leaves out a share of e^-depth, in single precision.

        The rest of a photon's depth is exponential, and an even table over that needs no search.
        """
        places = rng.standard_exponential(depths.size, np.float32)
        places = np.minimum((places + depths) * (_CELLS / _DEEPEST), _CELLS)
        floors, (starts, rises) = np.floor(places), self._by_depth
        cells = floors.astype(np.intp)
        return np.sqrt(starts.take(cells) + (places - floors) * rises.take(cells))

    @functools.cached_property
    def _by_depth(self) -> tuple[np.ndarray, np.ndarray]:
        squares = self.radius(-np.expm1(-np.arange(_CELLS + 2) * _DEEPEST / _CELLS)) ** 2
        return squares.astype(np.float32), np.diff(squares).astype(np.float32)
