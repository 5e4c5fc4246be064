"""A map's pixels in each of the coordinates that a shape can be given in."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from ...arguments.values import Flags, Floats, Integers
from ...errors import InputError
from ...sky import frames
from ...sky.geometry import FilePixels, Geometry
from ...sky.projection import Projection, projection
from .shapes import Shape


class Plane(Protocol):
    def pixels_in(self, shape: Shape) -> Integers:
        """Those whose centers it holds, or if it is too small for any, the one that it lies in."""


Term = Sequence[tuple[Plane, Shape]]
"""Shapes that are intersected."""


def union_of(terms: Iterable[Term], size: int) -> Flags:
    inside = np.zeros(size, bool)
    for term in terms:
        found = [(plane.pixels_in(shape), shape.is_excluded) for plane, shape in term]
        plain = [pixels for pixels, is_excluded in found if not is_excluded]
        pixels = functools.reduce(np.intersect1d, plain) if plain else np.arange(size)
        holes = np.concatenate([pixels[:0], *(own for own, is_excluded in found if is_excluded)])
        inside[pixels[~np.isin(pixels, holes)]] = True
    return inside


class _Points:
    """Some may be NaN."""

    def __init__(self, points: Floats) -> None:
        self.all, self._known = points, np.flatnonzero(np.isfinite(points).all(axis=1))

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.all[self._known], 64, compact_nodes=False, balanced_tree=False)

    def near(self, center: Any, reach: float) -> Integers:
        if not reach < 1e30 or np.abs(center).max() > 1e30:
            return self._known
        return self._known[
            self._tree.query_ball_point(center, reach * (1 + 1e-9), return_sorted=True)
        ]


def _is_filled(shape: Shape) -> bool:
    """Whether it holds its own center."""
    center, is_solid = np.array([shape.center]), shape.kind in ("point", "circle", "ellipse", "box")
    return is_solid or bool(shape.holds(center.real, center.imag)[0])


class PixelPlane:
    """The pixels of a file's image, which count from 1, or its physical coordinates."""

    def __init__(
        self, geometry: Geometry, file: FilePixels, is_physical: bool, within: Any = (0, 0)
    ) -> None:
        """Each of the map's pixels stands for the point that lies `within` from its center."""
        self._geometry, self._file = geometry, file
        matrix, self._offsets = np.eye(2), np.zeros(2)
        if is_physical:
            matrix, self._offsets = (
                np.reshape(file.physical[:4], (2, 2)),
                np.array(file.physical[4:]),
            )
        if not abs(np.linalg.det(matrix)) > 0:
            raise InputError("the map's LTM keywords are singular, so it has no physical pixels")
        self._matrix, self.size = matrix, float(np.sqrt(abs(np.linalg.det(matrix))))
        """That of a unit of length, in the file's pixels."""
        if file.binning:
            places = np.indices(geometry.shape)[::-1].reshape(2, -1).T + within
            places = (places + 0.5) * file.binning + 0.5
        else:
            vectors = geometry.galactic_vectors().reshape(-1, 3)
            places = np.column_stack(self._projection.positions(vectors)) + 1
            # Some projections put the far side of the sky on the same plane.
            back = self._projection.directions(*np.nan_to_num(places).T - 1)
            places[~(np.sum(back * vectors, axis=-1) > 0.999999)] = np.nan
        self._points = _Points((places - self._offsets) @ np.linalg.inv(matrix).T)

    @property
    def _projection(self) -> Projection:
        if self._file.wcs is None:
            raise InputError("the map has no sky coordinates, so only sizes in pixels can be read")
        return projection(self._file.wcs, self._file.frame)

    @functools.cached_property
    def degrees(self) -> float:
        """Of a unit of length."""
        scales = self._projection.wcs.pixel_scale_matrix @ self._matrix
        return float(np.sqrt(abs(np.linalg.det(scales))))

    def pixels_in(self, shape: Shape) -> Integers:
        near = self._points.near([shape.center.real, shape.center.imag], shape.reach)
        pixels = near[:0] if shape.kind == "point" else near[shape.holds(*self._points.all[near].T)]
        if pixels.size or not _is_filled(shape):
            return pixels
        x, y = self._matrix @ [shape.center.real, shape.center.imag] + self._offsets
        if not (binning := self._file.binning):
            pixels = self._geometry.pixels_at(self._projection.directions([x - 1], [y - 1]))
            return pixels[pixels >= 0]
        (rows, columns), column, row = (
            self._geometry.shape,
            (x - 0.5) // binning,
            (y - 0.5) // binning,
        )
        is_inside = 0 <= column < columns and 0 <= row < rows
        return np.array([int(row * columns + column)]) if is_inside else pixels


class SkyPlane:
    """Each shape lies on a plane about its own center, with x to the west and y to the north. That
    keeps distances from there, or for a polygon keeps great circles straight."""

    def __init__(self, geometry: Geometry, rotation: Floats) -> None:
        self._geometry, self._rotation = geometry, rotation
        self._points = _Points(geometry.galactic_vectors().reshape(-1, 3) @ rotation.T)

    def pixels_in(self, shape: Shape) -> Integers:
        count = {"polygon": shape.x.size, "rectangle": 2}.get(shape.kind, 1)
        corners = frames.directions(shape.x[:count], shape.y[:count])
        lon, lat = frames.lon_lat(corners.sum(axis=0)) if count > 1 else (shape.x[0], shape.y[0])
        center, *across = frames.directions(
            np.array([lon, lon - 90, lon]), np.array([lat, 0, lat + 90])
        )

        def flat(points: Floats) -> Floats:
            sideways, ahead = across @ points.T, points @ center
            with np.errstate(all="ignore"):
                if shape.kind == "polygon":
                    return np.degrees(sideways / np.maximum(ahead, 1e-9))
                lengths = np.hypot(*sideways)
                ratios = np.where(lengths > 1e-14, sideways / lengths, [[1], [0]])
            return np.degrees(ratios * np.arctan2(lengths, ahead))

        x, y = flat(corners)
        own = dataclasses.replace(shape, x=x, y=y)
        reach = np.radians(min(own.reach + abs(own.center), 180))
        near = self._points.near(center, 2 * np.sin(reach / 2) + 1e-12)
        pixels = near[:0] if own.kind == "point" else near[own.holds(*flat(self._points.all[near]))]
        if pixels.size or not _is_filled(own):
            return pixels
        pixels = self._geometry.pixels_at(center[None] @ self._rotation)
        return pixels[pixels >= 0]


class Planes:
    """Those of one map, each made when it is first needed."""

    def __init__(self, geometry: Geometry, within: Any = (0, 0)) -> None:
        self.geometry, self._within = geometry, within
        self.sky, self.pixels = functools.cache(self._sky), functools.cache(self._pixels)

    def _sky(self, frame: str) -> SkyPlane:
        rotation = frames.rotation_from(frame) if frame == "fk5" else frames.rotation(frame)
        return SkyPlane(self.geometry, rotation)

    def _pixels(self, is_physical: bool) -> PixelPlane:
        if (file := self.geometry.file_pixels) is None:
            raise InputError("a region in image coordinates needs an image: save it in sky ones")
        return PixelPlane(self.geometry, file, is_physical, self._within)
