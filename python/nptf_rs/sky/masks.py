"""The masks of `nptf_rs.masks` that need no file."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.messages import check_choice
from ..arguments.units import ANGLE
from ..arguments.values import Flags, Floats, float_array, number
from ..errors import InputError
from .frames import FRAMES, directions, lon_lat, rotation
from .geometry import Geometry
from .maps import geometry_of, map_like


def band(pixels: Any, half_width: float, *, nest: bool = False, frame: str = "galactic") -> Flags:
    """Masks the plane, |b| < `half_width`.

    Args:
        half_width: In degrees.
    """
    if (half_width := number(half_width, "the band's half-width", unit=ANGLE)) < 0:
        raise InputError(f"the band's half-width cannot be negative: {half_width}")
    return ~outside_latitudes(pixels, -half_width, half_width, nest=nest, frame=frame)


def outside_latitudes(
    pixels: Any,
    low: float,
    high: float,
    *,
    nest: bool = False,
    frame: str = "galactic",
    coordinates: str = "galactic",
) -> Flags:
    """Keeps `low` < b < `high`.

    Args:
        low, high: Latitudes, in degrees.
    """
    low = number(low, "the lower latitude", unit=ANGLE)
    if low > (high := number(high, "the upper latitude", unit=ANGLE)):
        raise InputError(f"the latitude range is reversed: {low} is above {high}")
    colatitude, _ = _angles(geometry := geometry_of(pixels, nest, frame), coordinates)
    inside = (colatitude > np.radians(90 - high)) & (colatitude < np.radians(90 - low))
    return map_like(pixels, ~inside, geometry)


def outside_longitudes(
    pixels: Any,
    start: float,
    end: float,
    *,
    nest: bool = False,
    frame: str = "galactic",
    coordinates: str = "galactic",
) -> Flags:
    """Keeps l from `start` upward to `end`. Both (170, -170) and (170, 190) cross l = 180°.

    Args:
        start, end: Longitudes, in degrees.
    """
    geometry = geometry_of(pixels, nest, frame)
    start = number(start, "the first longitude", unit=ANGLE)
    width = number(end, "the last longitude", unit=ANGLE) - start
    if width >= 360:
        return map_like(pixels, np.zeros(geometry.shape, dtype=bool), geometry)
    start = (start + 180) % 360 - 180
    end = start + width % 360
    longitude = (_angles(geometry, coordinates)[1] - np.pi) % (2 * np.pi) - np.pi
    inside = (longitude > np.radians(start)) & (longitude < np.radians(end))
    return map_like(pixels, ~(inside | (longitude < np.radians(end - 360))), geometry)


def outside_ring(
    pixels: Any,
    inner: float = 0.0,
    outer: float = 180.0,
    *,
    lon: float = 0.0,
    lat: float = 0.0,
    nest: bool = False,
    frame: str = "galactic",
    coordinates: str = "galactic",
) -> Flags:
    """Keeps `inner` ≤ r ≤ `outer`, where r is the angle from (`lon`, `lat`).

    Args:
        inner, outer: Radii, in degrees.
        lon, lat: The center, in degrees.
    """
    inner = number(inner, "the inner radius", unit=ANGLE)
    if not 0 <= inner <= (outer := number(outer, "the outer radius", unit=ANGLE)):
        raise InputError(f"a ring needs 0 ≤ inner ≤ outer, not inner {inner} and outer {outer}")
    lon = number(lon, "the ring's longitude", unit=ANGLE)
    center = _directions(lon, number(lat, "the ring's latitude", unit=ANGLE), coordinates)
    geometry = geometry_of(pixels, nest, frame)
    cosine = np.clip(geometry.galactic_vectors() @ center, -1, 1)
    nearest, farthest = np.cos(np.radians([inner, min(outer, 180)]))
    return map_like(pixels, ~((cosine <= nearest) & (cosine >= farthest)), geometry)


def discs(
    pixels: Any,
    lon: ArrayLike,
    lat: ArrayLike,
    radius: ArrayLike,
    *,
    nest: bool = False,
    frame: str = "galactic",
    coordinates: str = "galactic",
) -> Flags:
    """Masks a disc around each source. However small the radius, the nearest pixel is masked.

    With `coordinates="equatorial"`, `lon` and `lat` are right ascension and declination.

    Args:
        lon, lat, radius: In degrees. Each is one number, or one for each disc.
    """
    from scipy.spatial import KDTree

    named = {"longitudes": lon, "latitudes": lat, "radii": radius}
    arrays = [
        float_array(values, f"the list of {name}", ANGLE).ravel() for name, values in named.items()
    ]
    if arrays[0].size != arrays[1].size or arrays[2].size not in (1, arrays[0].size):
        raise InputError("the sources' longitudes, latitudes and radii differ in length")
    if not all(np.isfinite(array).all() for array in arrays) or (arrays[2] < 0).any():
        raise InputError("the sources' positions must be finite, and their radii not negative")
    geometry = geometry_of(pixels, nest, frame)
    centers = _directions(arrays[0], arrays[1], coordinates)
    vectors = np.nan_to_num(geometry.galactic_vectors().reshape(-1, 3), nan=10.0)
    tree = KDTree(vectors, balanced_tree=False)
    mask = np.zeros(geometry.size, dtype=bool)
    chords = 2 * np.sin(np.radians(np.minimum(arrays[2], 180)) / 2)
    for center, chord in zip(centers, np.broadcast_to(chords, len(centers)), strict=True):
        mask[tree.query_ball_point(center, chord)] = True
    distances, nearest = tree.query(centers)
    # A source off the edge of an image has no pixel of its own.
    mask[nearest[distances < 1.1 * np.sqrt(geometry.pixel_area or 0.0)]] = True
    return map_like(pixels, mask, geometry)


def _angles(geometry: Geometry, coordinates: str) -> tuple[Floats, Floats]:
    """Each pixel's colatitude and longitude, in radians."""
    check_choice("frame", coordinates, FRAMES)
    if coordinates == "galactic":
        return geometry.galactic_angles()
    lon, lat = lon_lat(geometry.galactic_vectors() @ rotation(coordinates).T)
    return np.radians(90 - lat), np.radians(lon)


def _directions(lon: Any, lat: Any, coordinates: str) -> np.ndarray:
    """Galactic ones."""
    check_choice("frame", coordinates, FRAMES)
    if np.any(np.abs(lat) > 90):
        raise InputError("a latitude must lie between -90° and 90°")
    return directions(lon, lat) @ rotation(coordinates)
