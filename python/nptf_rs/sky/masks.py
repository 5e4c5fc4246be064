"""Masks: True where a pixel is left out. Combine them with `|`.

Angles are Galactic and in degrees. `pixels` is an nside, with `nest` and `frame` describing that
map, or a `Sky` or `SkyMap` to take the pixels from. A pixel is judged by its center.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._values import Flags, float_array, number
from ..errors import InputError
from .geometry import geometry_of, unit_vectors

__all__ = ["band", "discs", "outside_latitudes", "outside_longitudes", "outside_ring"]


def band(pixels: Any, half_width: float, *, nest: bool = False, frame: str = "galactic") -> Flags:
    """Masks the plane, |b| < `half_width`."""
    if number(half_width, "the band's half-width") < 0:
        raise InputError(f"the band's half-width cannot be negative: {half_width}")
    return ~outside_latitudes(pixels, -half_width, half_width, nest=nest, frame=frame)


def outside_latitudes(
    pixels: Any, low: float, high: float, *, nest: bool = False, frame: str = "galactic"
) -> Flags:
    """Keeps `low` < b < `high`."""
    if number(low, "the lower latitude") > number(high, "the upper latitude"):
        raise InputError(f"the latitude range is reversed: {low} is above {high}")
    colatitude, _ = geometry_of(pixels, nest, frame).galactic_angles()
    return ~((colatitude > np.radians(90 - high)) & (colatitude < np.radians(90 - low)))


def outside_longitudes(
    pixels: Any, start: float, end: float, *, nest: bool = False, frame: str = "galactic"
) -> Flags:
    """Keeps l from `start` upward to `end`. Both (170, -170) and (170, 190) cross l = 180°."""
    geometry = geometry_of(pixels, nest, frame)
    width = number(end, "the last longitude") - number(start, "the first longitude")
    if width >= 360:
        return np.zeros(geometry.shape, dtype=bool)
    start = (start + 180) % 360 - 180
    end = start + width % 360
    longitude = (geometry.galactic_angles()[1] - np.pi) % (2 * np.pi) - np.pi
    inside = (longitude > np.radians(start)) & (longitude < np.radians(end))
    return ~(inside | (longitude < np.radians(end - 360)))


def outside_ring(
    pixels: Any,
    inner: float = 0.0,
    outer: float = 180.0,
    *,
    lon: float = 0.0,
    lat: float = 0.0,
    nest: bool = False,
    frame: str = "galactic",
) -> Flags:
    """Keeps `inner` ≤ r ≤ `outer`, where r is the angle from (`lon`, `lat`)."""
    if not 0 <= number(inner, "the inner radius") <= number(outer, "the outer radius"):
        raise InputError(f"a ring needs 0 ≤ inner ≤ outer, not inner {inner} and outer {outer}")
    center = _directions(number(lon, "the ring's longitude"), number(lat, "the ring's latitude"))
    cosine = np.clip(geometry_of(pixels, nest, frame).galactic_vectors() @ center, -1, 1)
    nearest, farthest = np.cos(np.radians([inner, min(outer, 180)]))
    return ~((cosine <= nearest) & (cosine >= farthest))


def discs(
    pixels: Any,
    lon: ArrayLike,
    lat: ArrayLike,
    radius: ArrayLike,
    *,
    nest: bool = False,
    frame: str = "galactic",
) -> Flags:
    """Masks a disc around each source. However small the radius, the nearest pixel is masked."""
    from scipy.spatial import KDTree

    named = {"longitudes": lon, "latitudes": lat, "radii": radius}
    arrays = [float_array(values, f"the list of {name}").ravel() for name, values in named.items()]
    if arrays[0].size != arrays[1].size or arrays[2].size not in (1, arrays[0].size):
        raise InputError("the sources' longitudes, latitudes and radii differ in length")
    if not all(np.isfinite(array).all() for array in arrays) or (arrays[2] < 0).any():
        raise InputError("the sources' positions must be finite, and their radii not negative")
    geometry = geometry_of(pixels, nest, frame)
    centers = _directions(arrays[0], arrays[1])
    vectors = np.nan_to_num(geometry.galactic_vectors().reshape(-1, 3), nan=10.0)
    tree = KDTree(vectors, balanced_tree=False)
    mask = np.zeros(geometry.size, dtype=bool)
    chords = 2 * np.sin(np.radians(np.minimum(arrays[2], 180)) / 2)
    for center, chord in zip(centers, np.broadcast_to(chords, len(centers)), strict=True):
        mask[tree.query_ball_point(center, chord)] = True
    distances, nearest = tree.query(centers)
    # A source off the edge of an image has no pixel of its own.
    mask[nearest[distances < 1.1 * np.sqrt(geometry.pixel_area or 0.0)]] = True
    return mask.reshape(geometry.shape)


def _directions(lon: Any, lat: Any) -> np.ndarray:
    if np.any(np.abs(lat) > 90):
        raise InputError("a latitude must lie between -90° and 90°")
    return unit_vectors(np.radians(90 - lat), np.radians(lon))
