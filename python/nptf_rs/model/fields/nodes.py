"""How many nodes a field needs, and where.

A wave of number q has a ratio of signal to noise λ = a² w S(q), for an amplitude a, an information
w per square degree, and the Matérn spectrum S. Waves that the nodes leave out change ln Z by about
√(Σλ² / 2). That is least if their density goes as w^0.4.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arguments.values import Floats

# Nodes hold about this share of as many waves.
_EFFICIENCY = 0.6
# A real sky has more power at small scales than a field, so the aim is well below what matters.
_GOAL = 0.06
_MAX_CANDIDATES = 40_000
# Sizes are round, so that rounding errors do not change them.
_STRIDE = 50


@dataclass(frozen=True)
class Region:
    """The pixels of a field."""

    points: Floats
    information: Floats
    """In each pixel, about ln of the factor."""
    pixel_area: float
    """In square degrees."""

    def spacing(self, count: int) -> float:
        return math.sqrt(self.pixel_area * len(self.points) / count)

    def count_for_spacing(self, spacing: float) -> int:
        wanted = self.pixel_area * len(self.points) / max(spacing, 1e-100) ** 2
        return min(_STRIDE * math.ceil(wanted / _STRIDE), len(self.points))

    @cached_property
    def _demand(self) -> Floats:
        """Even where there is little to learn there are some nodes."""
        demand = self.information**0.4
        return np.maximum(demand / demand.mean(), 0.4) if demand.any() else demand + 1

    def error(self, count: int, amplitude: float, length: float) -> float:
        """Of ln Z, with so many nodes."""
        if count >= len(self.points):
            return 0.0
        per_pixel = count * self._demand / self._demand.sum()
        scale = 3 / length**2
        limits = scale + 4 * math.pi * _EFFICIENCY * per_pixel / self.pixel_area
        strengths = 6 * math.pi * scale**1.5 * amplitude**2 * self.information / self.pixel_area
        squares = np.where(per_pixel < 1, strengths**2 / limits**4, 0) / (16 * math.pi)
        return math.sqrt(self.pixel_area * squares.sum() / 2)

    def count_for(self, amplitude: float, length: float, most: int) -> int:
        """The fewest nodes that keep ln Z, or `most`."""
        from bisect import bisect_left

        counts = range(_STRIDE, most, _STRIDE)
        place = bisect_left(counts, True, key=lambda n: self.error(n, amplitude, length) <= _GOAL)
        return counts[place] if place < len(counts) else most

    def nodes(self, count: int) -> Floats:
        """Each is the pixel farthest from the earlier ones, in units of the local spacing."""
        rng = np.random.default_rng(0)
        # The noise settles ties, which a symmetric region has many of.
        demand, points = self._demand * (1 + 1e-3 * rng.random(len(self.points))), self.points
        if len(points) > _MAX_CANDIDATES:
            kept = np.argsort(rng.exponential(size=len(points)) / demand)[:_MAX_CANDIDATES]
            demand, points = demand[kept], points[kept]
        x, y, z = np.ascontiguousarray(points.T)
        gaps, chosen = np.full(len(points), np.inf), [int(demand.argmax())]
        while len(chosen) < count:
            last = chosen[-1]
            squares = (x - x[last]) ** 2 + (y - y[last]) ** 2 + (z - z[last]) ** 2
            chosen.append(int(np.minimum(gaps, squares * demand, out=gaps).argmax()))
        return points[chosen]
