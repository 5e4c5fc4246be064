"""Straightening a posterior's curved ridges, such as that of one total flux.

Each step moves one coordinate by a sum of smooth functions of others, which later steps may move in
their turn. That keeps volumes, so a density needs no Jacobian.
"""

from dataclasses import dataclass

import numpy as np

from ...arguments.values import Floats, Integers
from ..draws import effective_size

_TERMS = 3
# In ln of a coordinate's variance, beyond what chance would give.
_LEAST_GAIN = 0.05


@dataclass(frozen=True)
class Bend:
    center: Floats
    widths: Floats
    steps: tuple[tuple[int, Floats], ...]
    """A coordinate, and the factor on each term of each other one."""

    def straightened(self, points: Floats) -> Floats:
        terms, moved = _terms((points - self.center) / self.widths), points.copy()
        for axis, factors in self.steps:
            moved[:, axis] -= terms @ factors
        return moved

    def bent(self, points: Floats) -> Floats:
        terms, moved = _terms((points - self.center) / self.widths), points.copy()
        for axis, factors in reversed(self.steps):
            moved[:, axis] += terms @ factors
            own = (moved[:, [axis]] - self.center[axis]) / self.widths[axis]
            terms[:, axis :: points.shape[1]] = _terms(own)
        return moved


def _terms(scaled: Floats) -> Floats:
    """A line, a bowl and a step. None grows faster than the line, so tails stay in place."""
    bowl = np.sqrt(1 + scaled**2 / 2)
    return np.hstack([scaled, bowl, scaled / bowl])


def fit_bend(points: Floats, weights: Floats) -> Bend:
    """By weighted least squares."""
    ndim, size = points.shape[1], effective_size(weights)
    center = np.average(points, axis=0, weights=weights)
    widths = np.sqrt(np.average((points - center) ** 2, axis=0, weights=weights)) + 1e-10
    if size < 2 * _TERMS * ndim:
        return Bend(center, widths, ())
    products = np.cov(_terms((points - center) / widths).T, aweights=weights, bias=True)
    products += 1e-8 * np.eye(len(products))

    def regression(axis: int, columns: Integers) -> tuple[float, Floats]:
        factors = np.zeros(len(products))
        own = products[columns, axis]
        factors[columns] = np.linalg.solve(products[np.ix_(columns, columns)], own)
        return products[axis, axis] - own @ factors[columns], factors

    def gain(axis: int, is_free: np.ndarray) -> tuple[float, Floats]:
        others = is_free & (np.arange(ndim) != axis)
        straight = regression(axis, np.flatnonzero(others))[0]
        curved, factors = regression(axis, np.flatnonzero(np.tile(others, _TERMS)))
        return np.log(straight / curved) - 4 * (_TERMS - 1) * others.sum() / size, factors

    is_free, steps = np.ones(ndim, dtype=bool), []
    for axis in np.argsort([-gain(axis, is_free)[0] for axis in range(ndim)]).tolist():
        gained, factors = gain(axis, is_free)
        if gained > _LEAST_GAIN:
            is_free[axis] = False
            steps.append((axis, widths[axis] * factors))
    return Bend(center, widths, tuple(steps))
