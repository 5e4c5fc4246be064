"""How the light along a line of sight is shared among shells of distance.

A shell is named by its *shift*, -2 ln(s / D): by so much is ln of a source's counts there above
what it would be at the Sun's distance D from the center. The shifts are evenly spaced.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arguments.values import Flags, Floats, Integers
from ...sky.geometry import Geometry
from .. import graph
from .columns import Column, direction_cells

# From 40 D to D / 3,000. What is nearer counts as being that near.
_SHIFTS = (-7.4, 16.0)
# A line is cut at so many more points within this reach of where it passes the axis, in D.
_NEAR_AXIS, _AXIS_REACH = 41, 0.3
_POOLED_CELL = 0.15
_GALAXY_NODES, _GALAXY_CORE = 20, 2e-3
# It stands for an infinite volume, so that shares of it stay defined.
_ENDLESS = 1e30


class Depths:
    """Of some directions. With `areas` they are pooled, and count as one."""

    def __init__(
        self, shape: type[Column], directions: Floats, step: float, areas: Floats | None = None
    ) -> None:
        from scipy.sparse import csr_array

        self.shape, self.step = shape, step
        self.shifts = step * np.arange(math.ceil(_SHIFTS[0] / step), _SHIFTS[1] // step + 1)
        distances, lengths = _rule(directions, np.exp(-self.shifts / 2))
        x, y, z = directions.T[:, :, None]
        self._radii = np.hypot(distances * x - 1, distances * y).ravel()
        self._heights = np.abs(distances * z).ravel()
        self.count = len(directions) if areas is None else 1
        places = np.minimum((-2 * np.log(distances) - self.shifts[0]) / step, self.shifts.size - 1)
        below = np.clip(places.astype(np.int64), 0, self.shifts.size - 2)
        along = places - below
        if areas is None:
            below += self.shifts.size * np.arange(self.count)[:, None]
        else:
            lengths = lengths * areas[:, None]
        entries = np.stack([lengths * (1 - along), lengths * along], axis=-1).ravel()
        rows = np.stack([below, below + 1], axis=-1).ravel()
        starts, size = np.arange(0, rows.size + 1, 2), self.count * self.shifts.size
        self._matrix = csr_array((entries, rows, starts), (distances.size, size)).T

    def light(self, arguments: Sequence[Any]) -> Any:
        """∫ density ds for each shell, one direction after another."""
        density = np.exp(self.shape.log_density(self._radii, self._heights, *arguments))
        return graph.matrix_product(self._matrix, density)

    def table(self, arguments: Sequence[float]) -> Floats:
        """The shares of the light, with a row for each direction."""
        light = self.light(arguments).reshape(self.count, -1)
        return light / light.sum(axis=1, keepdims=True)

    def shares(self, arguments: Sequence[Any], place: int) -> Any:
        """One row of `table`, as a formula."""
        size = self.shifts.size
        light = graph.section(self.light(arguments), place * size, (place + 1) * size)
        return light / graph.total(light)


class _Galaxy(Depths):
    """No rule resolves a steep cusp, so what it misses of the sources is put at the center."""

    def light(self, arguments: Sequence[Any]) -> Any:
        light, volume = super().light(arguments), self.shape.volume(*arguments)
        missed = np.minimum(volume, _ENDLESS) - graph.dot(light, np.exp(-self.shifts))
        return light + np.maximum(missed, 0.0) * (self.shifts == 0).astype(float)


def _rule(directions: Floats, shells: Floats) -> tuple[Floats, Floats]:
    """For each direction, the nodes and weights of two-point Gauss rules between the shells."""
    x, y, _ = directions.T[:, :, None]
    in_plane = np.maximum(x * x + y * y, 1e-12)
    width = np.clip(np.abs(y) / in_plane, 1e-5, 1)
    angles = np.arcsinh(_AXIS_REACH / width) * np.linspace(-1, 1, _NEAR_AXIS)
    near_axis = np.clip(x / in_plane + width * np.sinh(angles), shells.min(), shells.max())
    common = np.broadcast_to(np.append(0, shells), (len(directions), shells.size + 1))
    edges = np.sort(np.hstack([common, near_axis]), axis=1)
    halves = np.diff(edges) / 2
    nodes = [edges[:, :-1] + halves * (1 + side / math.sqrt(3)) for side in (-1, 1)]
    return np.hstack(nodes), np.hstack([halves, halves])


def centroids(directions: Floats, areas: Any, size: float) -> tuple[Floats, Any, Integers]:
    """Of cells that shrink toward the plane and the center, their areas, and each one's cell.

    The directions are those of `Column.alike`.
    """
    cells = np.unique(direction_cells(directions, size), return_inverse=True)[1]
    areas = np.broadcast_to(areas, cells.size)
    sums = np.column_stack([np.bincount(cells, areas * axis) for axis in directions.T])
    return (sums / np.linalg.norm(sums, axis=1, keepdims=True), np.bincount(cells, areas), cells)


def pooled(shape: type[Column], geometry: Geometry, region: Flags, step: float) -> Depths:
    pixels, area = np.flatnonzero(region), geometry.pixel_area or 0.0
    directions = shape.alike(geometry.galactic_vectors(pixels), area)
    directions, areas, _ = centroids(
        directions, area * geometry.relative_areas(pixels), _POOLED_CELL
    )
    return Depths(shape, directions, step, areas)


@functools.cache
def whole_galaxy(shape: type[Column], step: float) -> Depths:
    """A Gauss rule over a quarter of the sky, crowded toward the plane and the center."""
    nodes, weights = np.polynomial.legendre.leggauss(_GALAXY_NODES)

    def rule(end: float) -> tuple[Floats, Floats]:
        half = math.asinh(end / _GALAXY_CORE) / 2
        angles = half * (nodes + 1)
        return _GALAXY_CORE * np.sinh(angles), _GALAXY_CORE * np.cosh(angles) * half * weights

    (lon, across), (lat, up) = rule(math.pi), rule(math.pi / 2)
    areas = 4 * np.outer(up * np.cos(lat), across).ravel()
    lon, lat = (each.ravel() for each in np.meshgrid(lon, lat))
    directions = np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    return _Galaxy(shape, shape.alike(directions, 0.0), step, areas)
