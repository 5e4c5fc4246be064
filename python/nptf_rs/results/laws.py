"""A population's law at each of many draws.

A run folder cannot keep a law that holds a function of the user's. It keeps a table of it instead,
for each equally weighted sample.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..model import graph
from ..model.laws import BrokenPowerLaw, Law, restore
from ..model.laws.quadrature import COARSE_EDGES
from ..runtime.hardware import default_threads
from .record import Record

DEFAULT_COUNTS = np.geomspace(0.1, 1000, 161)
_GRID = np.concatenate(
    [np.geomspace(1e-4, 0.1, 31)[:-1], DEFAULT_COUNTS, np.geomspace(1000, 1e6, 31)[1:]]
)
_LOG_GRID = np.log(_GRID)
_LOWEST_LOG = -700.0


@dataclass(frozen=True)
class SampledLaw:
    law: Law
    columns: Floats
    """A row for each draw."""

    def integral(self, power: int, low: float, high: float) -> Floats:
        """∫ S^`power` B dS."""
        with np.errstate(all="ignore"):
            table = graph.for_each_row(
                lambda row: self.law.integral(row, power, low, high),
                self.columns,
                default_threads(),
            )
        return table[:, 0]

    def density(self, counts: Floats) -> Floats:
        """B, with a column for each of `counts`."""
        return graph.for_each_row(lambda row: self.law.density(row, counts), self.columns)

    def table(self) -> np.ndarray:
        """For each draw and each node of the grid, ln of B, of the sources above, and of the
        photons below."""

        def terms(row: list[graph.Node]) -> list[graph.Node]:
            return list(self.law.nodes(row, np.union1d(COARSE_EDGES, _LOG_GRID), 0.0, math.inf))

        table = np.empty((len(self.columns), 3, _GRID.size), np.float32)
        with np.errstate(all="ignore"):
            nodes = graph.Function(terms(graph.entries(graph.Node(), self.columns.shape[1])))
            table[:, 0] = np.log(self.density(_GRID))
            for sums, row in zip(table, self.columns, strict=True):
                u, log_numbers = nodes(row)
                below = np.searchsorted(u, _LOG_GRID)
                above = np.logaddexp.accumulate(np.append(log_numbers, -np.inf)[::-1])[::-1]
                sums[1] = above[below]
                sums[2] = np.logaddexp.accumulate(np.append(-np.inf, log_numbers + u))[below]
        return np.maximum(table, _LOWEST_LOG)


@dataclass(frozen=True)
class TabulatedLaw:
    """What is left of a `SampledLaw` in its `table`."""

    name: str
    table: np.ndarray
    photons: Floats
    """∫ S B dS over all counts."""

    def integral(self, power: int, low: float, high: float) -> Floats:
        if power == 0:
            return self._cumulative(1, low, -1.0)
        below = [
            0.0 if s == 0 else self.photons if s == math.inf else self._cumulative(2, s, 1.0)
            for s in (low, high)
        ]
        return np.maximum(below[1] - below[0], 0) + np.zeros(len(self.table))

    def density(self, counts: Floats) -> Floats:
        cells, along = self._cells(counts)
        logs = self.table[:, 0, cells] * (1 - along) + self.table[:, 0, cells + 1] * along
        return np.where(logs > _LOWEST_LOG, np.exp(logs), 0.0)

    def _cells(self, counts: Floats) -> tuple[np.ndarray, Floats]:
        if np.any((counts < _GRID[0] * (1 - 1e-9)) | (counts > _GRID[-1] * (1 + 1e-9))):
            raise InputError(
                f"the law of {self.name} is stored from {_GRID[0]:g} to {_GRID[-1]:g} counts. "
                "For other fluxes, pass the likelihood to load(folder, likelihood)"
            )
        cells = np.clip(np.searchsorted(_GRID, counts) - 1, 0, _GRID.size - 2)
        return cells, (np.log(counts) - _LOG_GRID[cells]) / np.diff(_LOG_GRID)[cells]

    def _cumulative(self, row: int, counts: float, sign: float) -> Floats:
        """By the cubic with the right values and slopes at the cell's ends."""
        (cell,), (t,) = self._cells(np.array([counts]))
        ends, width = slice(cell, cell + 2), _LOG_GRID[cell + 1] - _LOG_GRID[cell]
        first, last = values = np.exp(self.table[:, row, ends], dtype=np.float64).T
        rise, fall = (sign * width * np.exp(self.table[:, 0, ends] + row * _LOG_GRID[ends])).T
        cubic = (
            first + t * t * (3 - 2 * t) * (last - first) + t * (1 - t) * ((1 - t) * rise - t * fall)
        )
        return np.clip(cubic, values.min(axis=0), values.max(axis=0))


def stored_law(component: Record) -> Law:
    if "law" in component["definition"]:
        return restore(component["definition"]["law"])
    breaks = (component["columns"][1] - component["columns"][0]) // 2 - 1
    return BrokenPowerLaw([1.0] * (breaks + 1), [1.0] * breaks)
