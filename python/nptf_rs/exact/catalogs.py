"""From the chains' lists of sources to a table of them, and to their mean light."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from ..arguments.values import Floats
from ..sky import frames
from ..sky.geometry import Geometry
from .emitters import lit_first
from .process import Process

# A position is rounded to so many parts of its pixel's side.
_PARTS = 4096
_DRAWS_OF_A_MEAN = 200
_RADII = np.geomspace(0.3, 3000, 120)


class Catalogs:
    """Equally weighted lists of sources, each with its point."""

    def __init__(self, process: Process, lists: Sequence[Floats], points: Floats) -> None:
        self.process, self.points, self.rows = process, points, np.concatenate(lists)
        self.draws = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        self._some_points = points[:: 1 + len(points) // _DRAWS_OF_A_MEAN]

    def _each_source(self, scene: int, formulas: Sequence[object]) -> Floats:
        """For the sources of a scene, the value of their own population's formula."""
        inside = self.rows[:, 0] == scene
        table = self.process.blend.function(formulas).table(self.points)
        return table[self.draws[inside], self.rows[inside, 1].astype(int)]

    def table(self) -> pl.DataFrame:
        columns = {name: np.zeros(len(self.rows)) for name in ("lon", "lat", "flux")}
        names = np.zeros(len(self.rows), np.int64)
        first = 0
        for number, scene in enumerate(self.process.scenes):
            if (inside := self.rows[:, 0] == number).any():
                own = self.rows[inside]
                pixels, geometry = scene.pixels[own[:, 2].astype(int)], scene.maps[0].sky.geometry
                columns["lon"][inside], columns["lat"][inside] = _positions(
                    geometry, pixels, own[:, 3:5]
                )
                factors = self._each_source(number, [own.flux_a_count for _, own in scene.emitters])
                columns["flux"][inside], names[inside] = own[:, 5] * factors, first + own[:, 1]
            first += len(scene.emitters)
        populations = pl.Series(
            "population", np.array(self.process.population_names)[names], pl.String
        )
        return pl.DataFrame(
            {
                "draw": self.draws,
                "population": populations,
                "lon": columns["lon"],
                "lat": columns["lat"],
                "counts": self.rows[:, 5],
                "flux": columns["flux"],
            }
        )

    def mean_light(self) -> dict[str, Floats]:
        """By map, the counts from all sources in its unmasked pixels."""
        maps = {}
        some = self._some_points
        for number, scene in enumerate(self.process.scenes):
            rows, groups = self._pooled(number)
            for band, (name, one) in enumerate(zip(scene.bands, scene.maps, strict=True)):
                light = np.zeros(one.sky.n_pixels)
                if (faint := scene.faint_light(band)).terms:
                    function = self.process.blend.function([faint.values()])
                    light += sum(function(point)[0] for point in some) / len(some)
                    shares = self._each_source(
                        number, [own.shares[band] for _, own in scene.emitters]
                    )
                    counts = np.bincount(groups, shares * self.rows[self.rows[:, 0] == number, 5])
                    widths = self.process.blend.function([_or_zero(scene.scales[band].width)])
                    light += self.process.core.render(
                        (number, band), rows, counts / len(self.points), widths.table(some).mean()
                    )
                maps[name] = light[np.argsort(lit_first(one))]
        return maps

    def tables(self) -> dict[str, np.ndarray]:
        """What a list of candidates needs of the prior and the PSF, for each scene with sources.

        The mean number of sources above each of the `edges`, in each of the `pixels`, is a sum of
        products of `maps` and `numbers`. `wings` has radii, and the PSF's light beyond each.
        """
        tables: dict[str, np.ndarray] = {}
        for place, scene in enumerate(own for own in self.process.scenes if own.resolution):
            terms = [term for own in scene.populations() for term in own.terms]
            function = self.process.blend.function([each for term in terms for each in term])
            maps, numbers = np.zeros((2, 1, 1))
            for point in self._some_points:
                values = function(point)
                # A free shape's own scale means nothing.
                sums = np.abs(values[::2]).sum(axis=1, keepdims=True) + 1e-300
                maps, numbers = maps + values[::2] / sums, numbers + values[1::2] * sums
            above = np.cumsum(np.pad(numbers, [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1]
            lit = [own for own, one in zip(scene.wings, scene.maps, strict=True) if one.populations]
            found: dict[str, Any] = {
                "pixels": scene.pixels,
                "maps": (maps / len(self._some_points)).astype(np.float32),
                "numbers": above / len(self._some_points),
                "edges": np.array(scene.resolution.edges),  # type: ignore[union-attr]
                "wings": np.array(
                    [_RADII, np.mean([own.light_beyond(_RADII) for own in lit], axis=0)]
                ),
            }
            tables |= {f"{name}_{place}": values for name, values in found.items()}
        return tables

    def _pooled(self, scene: int) -> tuple[Floats, np.ndarray]:
        """One row for all the sources at one site of a table, and each one's place among those."""
        rows, own = self.rows[self.rows[:, 0] == scene], self.process.scenes[scene].resolution
        if own is None:
            return rows, np.empty(0, np.int64)
        cells = np.minimum(np.searchsorted(own.edges, rows[:, 5], "right") - 1, len(own.tables))
        tables, sites = np.array([*own.tables, [0, 0]])[cells].T
        x, y = np.minimum(rows[:, 3:5].T * sites, sites - 1).astype(np.int64)
        keys = ((rows[:, 2].astype(np.int64) * 16 + x) * 16 + y) * 4 + tables
        keys[sites == 0] = -1 - np.flatnonzero(sites == 0)
        _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
        centers = (np.column_stack([x, y]) + 0.5) / np.maximum(sites, 1)[:, None]
        rows[:, 3:5] = np.where(sites[:, None] > 0, centers, rows[:, 3:5])
        return rows[firsts], groups


def _or_zero(formula: Any) -> Any:
    return 0.0 if formula is None else formula


def _positions(geometry: Geometry, pixels: np.ndarray, within: Floats) -> tuple[Floats, Floats]:
    """In the map's frame, or else its column and row, with whole numbers at the pixels' centers."""
    if geometry.nside is None and geometry.wcs is None:
        rows, columns = np.divmod(pixels, geometry.shape[-1])
        return columns + within[:, 0] - 0.5, rows + within[:, 1] - 0.5
    parts = np.minimum(within.T * _PARTS, _PARTS - 1).astype(np.int64)
    vectors = geometry.cell_vectors(pixels, parts[0], parts[1], _PARTS)
    lon, lat = frames.lon_lat(vectors @ frames.rotation(geometry.frame).T)
    return lon % 360, lat
