"""The part of the sky that a photon list covers, if it does not say."""

from collections.abc import Callable

import numpy as np

from ..arguments.values import Floats
from ..formats.fits.cuts import Holds, angle_from
from ..sky import frames

# With fewer photons, an empty part of the sky says nothing.
_LEAST_PHOTONS = 500
_OUTERMOST = 20
# A bound is an edge if the photons, going on as they are at it, would put this many past it.
_MISSING = 50


def inferred(photons: Floats) -> list[Holds]:
    """For a list that was cut without a record: the box in either frame, and the circle, at which
    its photons stop."""
    if len(photons) < _LEAST_PHOTONS:
        return []
    found, middle = [], photons[0]
    for frame in ("equatorial", "galactic"):
        bounds, middle = _box(photons, frames.rotation(frame))
        found += bounds
    return found + _below_edge(lambda each: angle_from(middle, each), photons, 180)


def _box(photons: Floats, rotation: Floats) -> tuple[list[Holds], Floats]:
    """Its sides, and its middle."""
    lon, lat = frames.lon_lat(photons @ rotation.T)
    # Longitudes are counted from the middle of the longest stretch without a photon.
    taken = np.flatnonzero(np.bincount((lon * 10 % 3600).astype(int)))
    gaps = np.diff(taken, append=taken[0] + 3600)
    cut = (taken[gaps.argmax()] + (gaps.max() + 1) / 2) / 10

    def angle(which: int, sign: int) -> Callable[[Floats], Floats]:
        def of(directions: Floats) -> Floats:
            value = frames.lon_lat(directions @ rotation.T)[which]
            return sign * (value if which else (value - cut) % 360 - 180)

        return of

    sides = [(angle(which, sign), 90 if which else 180) for which in (0, 1) for sign in (1, -1)]
    middle = frames.directions(cut + 180, (lat.min() + lat.max()) / 2) @ rotation
    return [each for side, end in sides for each in _below_edge(side, photons, end)], middle


def _below_edge(measure: Callable[[Floats], Floats], photons: Floats, end: float) -> list[Holds]:
    outer = np.partition(measure(photons), -_OUTERMOST)[-_OUTERMOST:]
    spacing = max(np.ptp(outer) / _OUTERMOST, 1e-6)
    if end - outer.max() < _MISSING * spacing:
        return []
    return [lambda directions: measure(directions) <= outer.max() + _OUTERMOST * spacing]
