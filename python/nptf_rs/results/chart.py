"""Places on a map as points in space, whose distances are in pixel sides."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.units import ANGLE
from ..arguments.values import Floats, Integers, number
from ..errors import InputError
from ..formats.positions import Positions, positions_of
from ..sky import frames
from ..sky.geometry import Geometry


@dataclass(frozen=True)
class Chart:
    """Users see degrees in the map's frame, or else columns and rows from 0, and pixel sides."""

    geometry: Geometry

    @property
    def is_on_sky(self) -> bool:
        return bool(self.geometry.nside or self.geometry.wcs)

    @property
    def side(self) -> float:
        """Of a pixel, in the users' unit."""
        return float(np.degrees(self.geometry.side)) if self.is_on_sky else 1.0

    def length(self, given: Any, name: str) -> float:
        if not self.is_on_sky and hasattr(given, "unit"):
            raise InputError(f"this map has no coordinates, so {name} is a number of pixels")
        return number(given, name, positive=True, unit=ANGLE) / self.side

    def points(self, lon: Any, lat: Any) -> Floats:
        if self.is_on_sky:
            return frames.directions(lon, lat) / self.geometry.side
        return np.column_stack([lon, lat, 0 * lon])

    def lon_lat(self, points: Floats) -> tuple[Floats, Floats]:
        lon, lat = frames.lon_lat(points) if self.is_on_sky else points.T[:2]
        return lon % 360 if self.is_on_sky else lon, lat

    def ra_dec(self, points: Floats) -> tuple[Floats, Floats]:
        turn = frames.rotation(self.geometry.frame) @ frames.rotation("equatorial").T
        return self.lon_lat(points @ turn)

    def pixels_at(self, points: Floats) -> Integers:
        """-1 off the map."""
        if self.is_on_sky:
            directions = points / np.linalg.norm(points, axis=-1, keepdims=True)
            return self.geometry.pixels_at(directions @ frames.rotation(self.geometry.frame))
        columns, rows = np.moveaxis(np.floor(points[..., :2] + 0.5).astype(np.int64), -1, 0)
        width, size = self.geometry.shape[-1], self.geometry.size
        inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < size // width)
        return np.where(inside, rows * width + columns, -1)

    def discs(self, centers: Floats, radii: Any, count: int) -> Floats:
        """By center, so many points that cover a disc evenly, on a sunflower spiral."""
        index = np.arange(count) + 0.5
        steps = np.sqrt(index / count) * np.exp(1j * np.pi * (5**0.5 - 1) * index)
        normals = centers if self.is_on_sky else 0 * centers + [0, 0, 1]
        axes = np.linalg.svd(normals[:, None])[2][:, 1:]
        offsets = np.column_stack([steps.real, steps.imag]) @ axes
        return centers[:, None] + np.reshape(radii, (-1, 1, 1)) * offsets

    def placed(self, catalog: Any) -> tuple[list[str], Floats]:
        """The names and points of a `lat.Catalog`, or of any table of positions."""
        from ..lat import Catalog

        if isinstance(catalog, Catalog):
            names, lon, lat = catalog.sources.select("name", "lon", "lat")
            catalog = Positions(names.to_list(), lon.to_numpy(), lat.to_numpy(), "galactic")
        own = positions_of(catalog)
        if own.frame and not self.is_on_sky:
            raise InputError(
                "this map has no sky coordinates, so a catalog needs the columns lon and lat, "
                "with the column and the row of each source"
            )
        return own.names, self.points(*own.in_frame(self.geometry.frame))
