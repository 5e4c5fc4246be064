"""The statistics that look for a wrong background in one map's residuals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..likelihood.map_component import MapComponent
from ..model import graph
from ..sky import frames
from ..sky.cells import fine_structure, mean_of_neighbours
from .field_filter import FieldFilter

# A source is no fault of the background, so no pixel counts for more than this many σ.
_CLIP = 3.0
# Brighter sources are rare, and their mean may be infinite.
_BRIGHTEST = 100.0
_LEAST_CELLS = 8
_STEP = 1e-3
STRUCTURE, NEIGHBOURS, SHARPNESS = "structure", "neighbours", "sharpness"


@dataclass(frozen=True)
class Test:
    kind: str
    """`STRUCTURE`, `NEIGHBOURS`, `SHARPNESS`, "north and south" or "east and west"."""
    scale: float | None = None
    """In degrees."""
    component: str | None = None


class Measured(NamedTuple):
    statistics: Floats
    """One for each test."""
    of_fields: Any
    """The summaries of a sky that the fit of a field's amplitude and length rests on."""
    of_sources: Any
    """Those that the fit of the sources rests on, which sees each pixel by itself."""


class Residuals:
    """What any change of the parameters could explain is taken out, so no sky need be refitted."""

    def __init__(self, likelihood: BaseLikelihood, name: str, theta: Floats) -> None:
        assembly, space = likelihood.origin, likelihood.space
        fitted = likelihood.maps[name]
        if not fitted.sky.geometry.is_placed:
            raise InputError("a test of the background needs HEALPix maps or a 2-D array")
        components = [assembly.components[name, own] for own in fitted.model]
        self.pixels = components[0].pixels
        self._places = np.searchsorted(np.flatnonzero(fitted.kept), self.pixels)
        with np.errstate(all="ignore"):
            means = graph.Function([_mean_counts(own) for own in components])
        # Every sky is measured against flat fields, so that the data are not favoured.
        theta = space.completed(theta)
        maps = np.nan_to_num(means(theta))
        self.mean = maps.sum(axis=0)
        self.totals = dict(zip(fitted.model, maps.sum(axis=1), strict=True))
        """Each component's mean counts."""
        self.scale = 1 / np.sqrt(np.maximum(self.mean, 0) + 0.1 * self.mean.mean() + 1e-300)
        center = space.to_normal(theta[: space.named])
        stencil = center + _STEP * np.eye(space.named + 1, space.named, -1)
        moved = space.completed(space.from_normal(stencil))
        totals = np.array([np.sum(means(point), axis=0) for point in moved])
        self.explained = _basis(np.nan_to_num(totals[1:] - totals[0]) * self.scale)
        self._filter = None
        if any(map_name == name for plan in assembly.plans for map_name, _ in plan.holders):
            scaled = dict(zip(fitted.model, maps * self.scale, strict=True))
            self._filter = FieldFilter(likelihood, name, theta, self.pixels, scaled, self.explained)

        self.tests: list[Test] = []
        self._cells = list(_cells(fitted, self.pixels))
        self.tests += [Test(STRUCTURE, scale) for scale, _, _ in self._cells[:-1]]
        self._around = mean_of_neighbours(fitted.sky.geometry, self.pixels)
        means_of, contrasts = dict(zip(fitted.model, maps, strict=True)), []
        patterns = [
            (Test(kind, component=own), np.where(side, 0.5, -0.5) * values)
            for kind, side in _halves(fitted, self.pixels)
            for own, values in means_of.items()
        ]
        for own in fitted.smooth:
            fine = fine_structure(means_of[own], self._around)
            # One that the noise would hide only adds to the number of tests.
            if np.linalg.norm(self._unexplained(fine * self.scale)[0]) > _CLIP:
                patterns.append((Test(SHARPNESS, component=own), fine))
        for test, pattern in patterns:
            contrast = self._unexplained(whole := pattern * self.scale)[0]
            if (size := contrast @ whole) > 1e-3 * (whole @ whole):
                self.tests.append(test)
                contrasts.append((whole if self._filter else contrast) / size)
        self._contrasts = np.reshape(contrasts, (-1, self.pixels.size))
        self._has_sources = bool(fitted.populations and self.tests)
        self.tests += [Test(NEIGHBOURS)] * self._has_sources

    def _unexplained(self, values: Floats) -> tuple[Floats, list[float]]:
        left = values - (self.explained @ values) @ self.explained
        return self._filter(left) if self._filter else (left, [])

    def measure(self, counts: Any) -> Measured:
        """Of the unmasked pixels' counts. `BackgroundTest.table` describes the statistics."""
        raw = (counts[self._places] - self.mean) * self.scale
        # The limit is about the fit that this sky would have had. A field may be far above it.
        fit = raw - self._unexplained(raw)[0] if self._filter else 0 * raw
        clipped = fit + np.clip(raw - fit, -2 * _CLIP, 2 * _CLIP)
        fit = clipped - self._unexplained(clipped)[0]
        limited = np.clip(raw - fit, -_CLIP, _CLIP)
        residuals, summaries = self._unexplained(limited + fit if self._filter else limited)
        squares = [
            np.sum(np.bincount(cells, residuals) ** 2 / sizes) for _, cells, sizes in self._cells
        ]
        powers = np.maximum(-np.diff(squares), 0)
        statistics = np.concatenate([powers, self._contrasts @ residuals])
        if not self._has_sources:
            return Measured(statistics, summaries, [])
        correlation = residuals @ (self._around @ residuals) / (squares[0] + 1e-300)
        moments = [np.mean(limited**power) for power in (1, 2, 3, 4)]
        return Measured(np.append(statistics, correlation), summaries, moments)


def _mean_counts(map_component: MapComponent) -> Any:
    return sum(map(_counts_of_layer, map_component.layers))


def _counts_of_layer(map_component: MapComponent) -> Any:
    photons = (
        map_component.law.integral(map_component.law_columns, 1, 0, _BRIGHTEST)
        if map_component.is_population
        else 1
    )
    weights = map_component.fitted.weights(map_component.name, map_component.pixels).counts
    return map_component.seen().values() * weights * (map_component.amplitude * photons)


def _basis(rows: Floats) -> Floats:
    sizes = np.linalg.norm(rows, axis=1)
    if not np.any(sizes > 0):
        return rows[:0]
    _, strengths, axes = np.linalg.svd(
        rows[sizes > 0] / sizes[sizes > 0, None], full_matrices=False
    )
    return axes[strengths > 1e-5]


def _cells(fitted: FittedMap, pixels: Integers) -> Iterator[tuple[float, Integers, Integers]]:
    """Nested cells, doubling from the pixels: their size, each pixel's cell, and their areas."""
    geometry, width = fitted.sky.geometry, 2
    yield float(np.degrees(geometry.side)), np.arange(pixels.size), np.ones(pixels.size, np.int64)
    if pixels.size < _LEAST_CELLS:
        return
    while True:
        if geometry.nside is None:
            rows, columns = np.divmod(pixels, geometry.shape[1])
            labels, side = (
                rows // width * geometry.shape[1] + columns // width,
                width * geometry.side,
            )
        else:
            import healpy

            nside = 2 ** int(np.log2(max(geometry.nside / width, 1)))
            vectors = healpy.pix2vec(geometry.nside, pixels, geometry.nest)
            labels, side = healpy.vec2pix(nside, *vectors, nest=True), healpy.nside2resol(nside)
        _, cells, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        yield float(np.degrees(side)), cells, sizes
        if sizes.size < _LEAST_CELLS or (geometry.nside is not None and width >= geometry.nside):
            return
        width *= 2


def _halves(fitted: FittedMap, pixels: Integers) -> Iterator[tuple[str, Any]]:
    """Whether each pixel is in the first half. The line is b = 0 or l = 0 if that nearly halves the
    region. On a bare grid, north is the later rows and east the earlier columns."""
    geometry = fitted.sky.geometry
    if geometry.nside is None and geometry.wcs is None:
        rows, columns = np.divmod(pixels, geometry.shape[1])
        north, east = rows - (geometry.shape[0] - 1) / 2, (geometry.shape[1] - 1) / 2 - columns
    else:
        vectors = geometry.galactic_vectors(pixels)
        lon, north = frames.lon_lat(vectors)
        middle = 180 if vectors[:, 0].mean() < -0.3 else 0
        east = (lon - middle + 180) % 360 - 180
    for kind, position in (("north and south", north), ("east and west", east)):
        is_halved = 0.35 < np.mean(position > 0) < 0.65
        yield kind, position > (0 if is_halved else np.median(position))
