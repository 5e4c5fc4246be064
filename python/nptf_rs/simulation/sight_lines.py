"""Drawing a source's distance along its pixel's line of sight, and then its luminosity.

This makes no use of the likelihood's layers. Pixels in one small cell have the same distances.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..model.over_distances import OverDistances
from ..model.shapes.depths import Depths, centroids
from ..sky.geometry import Geometry

_CELL = 0.07

Sampler = tuple[Any, Callable[[Integers, np.random.Generator], Floats]]
"""As from `Law.sampler`, but the total may differ by pixel, and a draw is for some pixels."""


class SightLines:
    def __init__(self, law: OverDistances, geometry: Geometry, pixels: Integers) -> None:
        shape = law.depths.shape
        directions = shape.alike(geometry.galactic_vectors(pixels), geometry.pixel_area or 0.0)
        centers, _, self._cells = centroids(directions, 1.0, _CELL)
        self._law, self._depths = law, Depths(shape, centers, law.depths.step)
        self._last: tuple[list[float], Floats] | None = None

    def sampler(self, columns: Any, power: int, low: float, high: float) -> Sampler:
        law, arguments, last = self._law, list(self._law.arguments_in(columns)), self._last
        if last is None or last[0] != arguments:
            last = self._last = arguments, self._depths.table(arguments)
        counts, light = np.exp(law.grid), law.gridded(columns)
        rates = law.left(columns) * counts ** (power - 1.0) * ((low <= counts) & (counts < high))
        # A row for each shell, and a column for each luminosity.
        in_shell = np.lib.stride_tricks.sliding_window_view(rates, light.size) * light
        in_cell = last[1] * in_shell.sum(axis=1)

        def draw(places: Integers, rng: np.random.Generator) -> Floats:
            shells = _one_from_each(in_cell, self._cells[places], rng)
            return counts[shells + _one_from_each(in_shell, shells, rng)]

        return in_cell.sum(axis=1)[self._cells], draw


def _one_from_each(weights: Floats, rows: Integers, rng: np.random.Generator) -> Integers:
    """A column for each of `rows`, in proportion to that row's weights."""
    used, rows = np.unique(rows, return_inverse=True)
    ends = np.cumsum(weights[used], axis=1)
    ends = ends / ends[:, -1:] + np.arange(used.size)[:, None]
    places = np.searchsorted(ends.ravel(), rows + rng.random(rows.size), side="right")
    return np.minimum(places - rows * weights.shape[1], weights.shape[1] - 1)
