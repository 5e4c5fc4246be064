"""The law of counts that a luminosity function gives when its sources lie at many distances.

In u = ln S, its light is that of the law at the Sun's distance, convolved with the shares of the
shells. Both are on even grids. A population's template gives its flux, so the convolution keeps the
flux and changes the number of sources.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats
from . import graph
from .laws import Escape, Escaping, Law, Luminosity
from .laws.law import Numbers, converged_sum
from .laws.quadrature import COARSE_EDGES
from .part import Slot
from .shapes.depths import Depths

# The grid at the Sun's distance. Fainter sources keep their flux, and brighter ones their number.
_FAINTEST, _BRIGHTEST = -18.0, 16.0
# Each of the two grids blurs u with a variance of a sixth of its step squared. This undoes both.
_SHARPEN = np.array([-1, 8, -1]) / 6
# For the kernel, sources that hardly ever give two photons are pooled at these steps from the
# lowest count that it resolves.
_POOLS = np.array([-6, -4, -2.5, -1.5, -0.8, -0.2, 0.3, 0.7, 1.05, 1.35, 1.6])
# Even nodes resolve a Poisson term if they are this share of a Gauss panel apart.
_RESOLUTION = 0.65


@dataclass(frozen=True, eq=False, repr=False)
class OverDistances(Law):
    """Its columns are the luminosity function's own, the escape's, the shape's relative arguments,
    a weight for each of the `depths`, and the factor on the counts."""

    law: Luminosity
    escape: Escape | None
    depths: Depths

    def slots(self) -> Iterator[Slot]:
        return itertools.chain(self.law.slots(), self.escape.slots() if self.escape else ())

    def own_count(self) -> int:
        return len(list(self.law.inner.slots())) + 1

    def with_weights(self, columns: Numbers, weights: Sequence[Any]) -> list[Any]:
        """The columns of any spread of the same law and shape, for this one's depths."""
        return [*columns[: self._shape_span().stop], *weights, columns[-1]]

    def arguments_in(self, columns: Numbers) -> Numbers:
        return columns[self._shape_span()]

    def _shape_span(self) -> slice:
        start = self.own_count() + len(list(self.escape.slots()) if self.escape else ())
        return slice(start, start + len(list(self.depths.shape().slots())) - 1)

    def at_one_distance(self, columns: Numbers) -> list[Any]:
        """The columns of `law`."""
        return [*columns[: self.own_count()], columns[-1]]

    @property
    def _size(self) -> int:
        return math.ceil((_BRIGHTEST - _FAINTEST) / self.depths.step) + 1

    @property
    def grid(self) -> Floats:
        """u in each cell of the convolution."""
        cells = np.arange(self._size + self.depths.shifts.size - 1)
        return _FAINTEST + self.depths.shifts[0] + self.depths.step * cells

    def gridded(self, columns: Numbers) -> Any:
        """The photons at each u of the grid, if all sources were at the Sun's distance."""
        step = self.depths.step
        edges = np.concatenate([COARSE_EDGES, np.arange(_FAINTEST, _BRIGHTEST, 8 * step)])
        u, log_numbers = self.law.nodes(self.at_one_distance(columns), edges, 0.0, math.inf)
        photons = np.exp(log_numbers + np.minimum(u, _BRIGHTEST))
        guard = 0.0 * converged_sum(photons, u)
        blurred = graph.deposit((u - _FAINTEST) / step, photons, self._size)
        sharp = np.maximum(graph.section(graph.convolve(_SHARPEN, blurred), 1, self._size + 1), 0.0)
        return sharp * (graph.total(blurred) / (graph.total(sharp) + 1e-300) + guard)

    def left(self, columns: Numbers) -> Any:
        """The share of the sources in each cell that escape."""
        if self.escape is None:
            return 1.0
        own = columns[self.own_count() : self._shape_span().start]
        return np.exp(self.escape.log_share(self.grid - np.log(columns[-1]), own))

    def shares(self, columns: Numbers) -> Any:
        """Of the light, for each shell."""
        weights, arguments = columns[self._shape_span().stop : -1], self.arguments_in(columns)
        return sum(
            weight * self.depths.shares(arguments, place)
            for place, weight in enumerate(weights)
            if graph.is_free(weight) or weight != 0
        )

    def multiplicity(self, columns: Numbers) -> Any:
        """The number of sources, over that which would give their flux at the Sun's distance."""
        return graph.dot(self.shares(columns), np.exp(-self.depths.shifts))

    def _light(self, columns: Numbers) -> Any:
        light = graph.convolve(self.gridded(columns), self.shares(columns))
        return light * self.left(columns)

    def nodes(
        self, columns: Numbers, edges: Floats, low: float, high: float, max_order: int = 0
    ) -> tuple[Any, Any]:
        ends = [math.log(end) if end else -math.inf for end in (low, high)]
        u, matrix = _kernel_nodes(self.grid, edges) if max_order else _cut(self.grid, edges, ends)
        numbers = graph.matrix_product(matrix, self._light(columns))
        return u, np.log(np.maximum(numbers, 0.0) + 1e-300)

    def density(self, columns: Numbers, counts: Floats) -> Any:
        places = (np.log(counts) - self.grid[0]) / self.depths.step
        below = np.clip(places.astype(np.int64), 0, self.grid.size - 2)
        light, along = self._light(columns), np.clip(places - below, 0, 1)
        own = graph.take(light, below) * (1 - along) + graph.take(light, below + 1) * along
        return np.maximum(own, 0.0) / (self.depths.step * counts**2)

    def integral(
        self, columns: Numbers, power: int, low: float = 0.0, high: float = math.inf
    ) -> Any:
        plain, top = self.at_one_distance(columns), math.exp(_BRIGHTEST)
        if self.escape is None and (low, high) == (0, math.inf):
            return self.law.integral(plain, power) * (1.0 if power else self.multiplicity(columns))
        u, log_numbers = self.nodes(columns, np.empty(0), low, high)
        total = graph.total(np.exp(log_numbers + power * u))
        # What lies off the grid, and may diverge.
        if power and high == math.inf and self.escape is None:
            return total + self.law.integral(plain, 1, top) - top * self.law.integral(plain, 0, top)
        if not power and low == 0:
            faint = self.law.integral(plain, 0, 0.0, math.exp(_FAINTEST))
            return total + faint * self.multiplicity(columns)
        return total


def over_distances(law: Law, depths: Depths) -> OverDistances:
    """Of a component's law, which is a luminosity function with or without an escape."""
    inner: Any = law.law if isinstance(law, Escaping) else law
    return OverDistances(inner, law.escape if isinstance(law, Escaping) else None, depths)


def _cut(grid: Floats, cuts: Floats, ends: Sequence[float]) -> tuple[Floats, Any]:
    """The cells between `ends`, in pieces. The matrix gives their sources from the cells' light."""
    from scipy.sparse import csr_array

    step = grid[1] - grid[0]
    walls = np.append(grid, grid[-1] + step) - step / 2
    ends = np.clip(ends, walls[0], walls[-1]).tolist()
    edges = np.unique(np.clip(np.concatenate([walls, cuts, ends]), *ends))
    u = (edges[1:] + edges[:-1]) / 2
    cells = np.clip(np.searchsorted(walls, u) - 1, 0, grid.size - 1)
    entries = np.diff(edges) / step * np.exp(-u)
    return u, csr_array((entries, (np.arange(u.size), cells)), (u.size, grid.size))


def _kernel_nodes(grid: Floats, edges: Floats) -> tuple[Floats, Any]:
    """As few as resolve every x_m. `edges` are dense where the counts need them to be."""
    from scipy.sparse import csr_array, vstack

    step, edges = grid[1] - grid[0], np.unique(edges)
    fine = np.flatnonzero(np.diff(edges) < 1.2)
    pieces = np.ceil(step / (_RESOLUTION * np.interp(grid, edges[fine], np.diff(edges)[fine])))
    parts = zip(grid, pieces.astype(int), strict=True)
    cuts = [center + step * (np.arange(1, count) / count - 0.5) for center, count in parts]
    u, numbers = _cut(grid, np.concatenate(cuts), (-math.inf, math.inf))
    pools, last = edges[fine[0]] + _POOLS, edges[fine[-1] + 1]
    faint, kept = u < pools[-1], (u >= pools[-1]) & (u <= last)
    # Two pools share a faint source so that its ΣS and ΣS² stay. Too bright ones only count.
    pooling = np.zeros((pools.size + 1, u.size))
    for row, (pool, unit) in enumerate(zip(pools, np.eye(pools.size), strict=True)):
        shares = np.interp(np.exp(u[faint]), np.exp(pools), unit)
        pooling[row, faint] = shares * np.exp(u[faint] - pool)
    pooling[-1] = u > last
    pooled = csr_array(pooling) @ numbers
    matrix = vstack([pooled[: pools.size], numbers[np.flatnonzero(kept)], pooled[pools.size :]])
    return np.concatenate([pools, u[kept], [last + 1]]), matrix
