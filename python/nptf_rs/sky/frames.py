"""Frames of the sky, as rotations to the Galactic one."""

import functools
from typing import Any

import numpy as np

from ..arguments.values import Floats

FRAMES = ("galactic", "equatorial", "ecliptic", "supergalactic", "fk4")
_HEALPY_LETTERS = {"equatorial": "C", "ecliptic": "E"}


def unit_vectors(colatitude: Any, longitude: Any) -> Floats:
    across = np.sin(colatitude)
    parts = across * np.cos(longitude), across * np.sin(longitude), np.cos(colatitude)
    return np.stack(parts, axis=-1)


def directions(lon: Any, lat: Any) -> Floats:
    """From degrees."""
    return unit_vectors(np.radians(90 - lat), np.radians(lon))


def lon_lat(vectors: Floats) -> tuple[Floats, Floats]:
    """In degrees, with longitudes from -180 to 180."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


@functools.cache
def rotation(frame: str | None) -> Floats:
    """A row vector in `frame`, times this, is a Galactic one."""
    if frame in (None, "galactic"):
        return np.eye(3)
    return rotation_from("barycentricmeanecliptic" if frame == "ecliptic" else frame)


def rotation_from(frame: Any) -> Floats:
    """The same for one of Astropy's frames."""
    from astropy.coordinates import SkyCoord

    frame = "icrs" if isinstance(frame, str) and frame == "equatorial" else frame
    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame).galactic.cartesian.xyz.value
    # FK4 holds a third of an arcsecond of aberration, which is no rotation.
    left, _, right = np.linalg.svd(axes.T)
    return left @ right


def galactic_angles(colatitude: Floats, longitude: Floats, frame: str | None) -> Any:
    """Of HEALPix pixels, in radians."""
    if frame in _HEALPY_LETTERS:
        import healpy

        return healpy.Rotator(coord=[_HEALPY_LETTERS[str(frame)], "G"])(colatitude, longitude)
    if frame in (None, "galactic"):
        return colatitude, longitude
    lon, lat = lon_lat(unit_vectors(colatitude, longitude) @ rotation(frame))
    return np.radians(90 - lat), np.radians(lon)
