"""How much of each pixel of one map lies in each pixel of another."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arguments.values import Flags, Floats, Integers
from . import frames
from .geometry import Geometry, mismatch, reordered

_CHUNK = 1 << 19
# A pixel is cut into cells this many to the side of the other map's pixel, if there is time.
_FINE, _COARSE, _BUDGET = 8, 1.5, 2e7


class Averager:
    """The mean of a map over each of the target's pixels, and NaN where it has a gap or ends.

    The map is flat within its own pixels, or if `is_smooth` is bilinear between their centers.
    """

    def __init__(
        self, source: Geometry, target: Geometry, is_smooth: bool, only: Integers | None = None
    ) -> None:
        from scipy.sparse import csr_array, vstack

        self.source, self.target, self.matrix = source, target, None
        if have_same_pixels(source, target):
            return
        self.pixels = (
            np.flatnonzero(source.pixels_at(centers(target)) >= 0) if only is None else only
        )
        stand_ins = _nearest_on_sky(source)
        cells, parts = _cells(source, target, self.pixels.size, is_smooth), []
        for part, vectors in cell_chunks(target, self.pixels, cells):
            inside = source.pixels_at(vectors)
            pixels, weights = inside[None], np.ones((1, *inside.shape))
            if is_smooth:
                pixels, weights = _bilinear(source, vectors)
            # A cell off the sky counts for nothing. One off the source goes to a last column.
            on_sky = np.isfinite(vectors[..., 0])
            weights = weights * on_sky / np.maximum(on_sky.sum(axis=1, keepdims=True), 1)
            pixels = pixels if stand_ins is None else stand_ins[pixels]
            pixels, used = np.where(inside < 0, source.size, pixels), weights > 1e-9 / cells**2
            rows = np.broadcast_to(np.arange(part.size)[:, None], pixels.shape)
            entries = weights[used], (rows[used], pixels[used])
            parts.append(csr_array(entries, (part.size, source.size + 1)))
        self.matrix = vstack(parts, format="csr") if parts else csr_array((0, source.size + 1))

    def __call__(self, values: Floats) -> Floats:
        """Both are flat."""
        if self.matrix is None:
            return np.array(reordered(values, self.source, self.target))
        means = np.full(self.target.size, np.nan)
        means[self.pixels] = self.matrix @ np.append(values, np.nan)
        return means


def _nearest_on_sky(geometry: Geometry) -> Integers | None:
    """For each pixel. One on the rim of an ellipse can hold sky although its center is off."""
    if not geometry.wcs or not (is_off := geometry.is_off_sky()).any():
        return None
    from scipy.ndimage import distance_transform_edt

    places = distance_transform_edt(is_off.reshape(geometry.shape), None, False, True)
    return np.ravel_multi_index(tuple(places), geometry.shape).ravel()


def have_same_pixels(one: Geometry, other: Geometry) -> bool:
    return one.nside == other.nside and not mismatch(one, other, "", "")


def centers(geometry: Geometry) -> Floats:
    return geometry.cell_vectors(np.arange(geometry.size), 0, 0, 1)


def _cells(source: Geometry, target: Geometry, pixels: int, is_smooth: bool) -> int:
    ratio = target.side / source.side
    if source.nside and target.nside and source.frame == target.frame and not is_smooth:
        # Their pixels share edges, so these cells are exact.
        exact = source.nside // math.gcd(source.nside, target.nside)
        if exact <= _FINE * max(ratio, 1):
            return exact
    wanted = 2 * ratio if is_smooth else _FINE * max(ratio, 0.5)
    return math.ceil(max(min(wanted, math.sqrt(_BUDGET / max(pixels, 1))), _COARSE * ratio))


def cell_chunks(
    geometry: Geometry, pixels: Integers, cells: int, only: Any = slice(None)
) -> Iterator[tuple[Integers, Floats]]:
    """Some pixels at a time, with a row of directions to the cells of each."""
    across, up = np.indices((cells, cells)).reshape(2, -1)[:, only]
    step = max(_CHUNK // across.size, 1)
    for part in (pixels[start : start + step] for start in range(0, pixels.size, step)):
        yield part, geometry.cell_vectors(part[:, None], across, up, cells)


def lie_within(geometry: Geometry, holds: Any) -> Flags:
    """The pixels for whose center and rim `holds(directions)` is true."""
    inside = holds(centers(geometry))
    rim = np.ravel_multi_index(np.meshgrid([0, 7, 15], [0, 7, 15]), (16, 16)).ravel()
    for part, vectors in cell_chunks(geometry, np.flatnonzero(inside), 16, rim):
        inside[part] = np.all(holds(vectors) | np.isnan(vectors[..., 0]), axis=1)
    return inside


def _bilinear(source: Geometry, vectors: Floats) -> tuple[Integers, Floats]:
    """Four pixels and weights for each direction. An image is flat past its outer centers."""
    vectors = np.nan_to_num(vectors, nan=1.0)
    if source.nside is not None:
        import healpy

        lon, lat = frames.lon_lat(vectors.reshape(-1, 3) @ frames.rotation(source.frame).T)
        found = healpy.get_interp_weights(source.nside, lon, lat, source.nest, lonlat=True)
        return tuple(each.reshape(4, *vectors.shape[:-1]) for each in found)
    ends = np.array(source.shape[::-1]).reshape(2, 1, 1) - 1
    places = np.clip(np.nan_to_num(source.positions(vectors)), 0, ends)
    corners = np.floor(places) + np.reshape(list(np.ndindex(2, 2)), (4, 2, 1, 1))
    columns, rows = np.minimum(corners, ends).astype(np.int64).swapaxes(0, 1)
    return rows * source.shape[1] + columns, np.prod(1 - np.abs(corners - places), axis=1)
