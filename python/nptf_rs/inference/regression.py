"""Finding the few products of some columns that explain most of what is left of a regression."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments.values import Floats

Term = tuple[int, ...]
"""The columns to multiply."""

_MAX_DEGREE = 3
SIGNIFICANCE = 12.0
"""A term must explain this many times what one of pure noise would."""


def product(columns: Any, term: Sequence[int]) -> Any:
    """`columns` are arrays or formulas."""
    return functools.reduce(operator.mul, (columns[i] for i in term))


def left_over(orthonormal: Floats, values: Floats) -> Floats:
    return values - orthonormal @ (orthonormal.T @ values)


def agreed_gains(candidates: Floats, residuals: Floats) -> Floats:
    """How far each column would lower the sum of squares, as far as both halves of the points
    agree. So one wild point cannot choose it."""
    halves = slice(len(residuals) // 2), slice(len(residuals) // 2, None)
    first, second = (candidates[half].T @ residuals[half] for half in halves)
    return 4 * np.sum(first * second, axis=1) / (np.sum(candidates**2, axis=0) + 1e-5)


def select_terms(
    columns: Floats,
    singles: Sequence[int],
    paired: Sequence[int],
    known: Floats,
    targets: Floats,
    least_gain: float,
    most: int,
) -> list[Term]:
    """Forward selection, after the regressors `known`, which are orthonormal.

    Every array has a row for each point. The candidates are `singles`, pairs among `paired`, and
    each chosen term times another of those. A term must lower the mean square by `least_gain`.
    """
    count, seen = len(columns), set()
    terms: list[Term] = []
    chosen: list[Term] = []
    candidates, residuals = np.empty((count, 0)), left_over(known, targets)
    fresh = [*((i,) for i in singles), *itertools.combinations_with_replacement(sorted(paired), 2)]
    while len(chosen) < most and count > 2 * known.shape[1] + 10:
        if fresh := [term for term in dict.fromkeys(fresh) if term not in seen]:
            values = np.column_stack([product(columns.T, term) for term in fresh])
            values /= np.linalg.norm(values, axis=0) + 1e-300
            candidates = np.hstack([candidates, left_over(known, values)])
            terms += fresh
            seen.update(fresh)
        if not terms:
            break
        gains = agreed_gains(candidates, residuals)
        best, noise = int(gains.argmax()), np.sum(residuals**2, axis=0).max() / count
        if gains[best] < max(least_gain * count, SIGNIFICANCE * noise):
            break
        chosen.append(terms[best])
        new = candidates[:, [best]] / np.linalg.norm(candidates[:, best])
        known = np.hstack([known, new])
        candidates, residuals = left_over(new, candidates), left_over(new, residuals)
        can_grow = len(terms[best]) < _MAX_DEGREE
        fresh = [tuple(sorted((*terms[best], i))) for i in paired if can_grow]
    return chosen
