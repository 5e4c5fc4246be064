"""Climbing: from one start to the very top, or from many at once to see where they lead.

SciPy takes one start at a time, and so could neither share a search's calls among threads and ranks
nor keep its own cost below a small likelihood's. That is why the search has an L-BFGS of its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments.values import Flags, Floats

_MEMORY = 20
_MAX_CALLS = 400
# The status of L-BFGS-B after a line search that failed.
_GAVE_UP = 2
# Along any axis. A long step could leave the start's basin.
_FIRST_STEP, _LONGEST_STEP = 0.1, 1.0
# A climb ends when it has gained less than this in so many calls.
_STALLED, _PATIENCE = 0.01, 12


def climb(
    function: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: tuple[Any, Any] | None = None,
    *,
    tolerance: float,
    is_dense: bool = False,
) -> tuple[Floats, float]:
    """The highest point above `start`, and its height. `function` also gives the gradient.

    It ends when ten steps gain less than `tolerance`. A dense Hessian serves a few dozen entries of
    very unlike curvature better than L-BFGS does.
    """
    from scipy.optimize import Bounds, minimize

    best, top, history = start, -np.inf, []

    def loss(point: Floats) -> tuple[float, Floats]:
        nonlocal best, top
        value, gradient = function(point)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # Any worse value makes the line search step back.
            return (1e3 - top if top > -np.inf else 0.0), np.zeros(point.size)
        if value > top:
            best, top = point.copy(), value
        return -value, -gradient

    def stop_if_stalled(_: Floats) -> None:
        history.append(top)
        if len(history) > 10 and top - history[-11] < tolerance:
            raise StopIteration

    how: dict[str, Any] = {"method": "SLSQP", "options": {"maxiter": _MAX_CALLS, "ftol": tolerance}}
    if not is_dense:
        options = {"maxcor": 30 if bounds else 5, "maxiter": 1000, "ftol": 1e-14, "gtol": tolerance}
        how = {"method": "L-BFGS-B", "callback": stop_if_stalled, "options": options}
    # Another run starts afresh, in case a line search gave up.
    for _ in range(3):
        before = top
        result = minimize(loss, best, jac=True, bounds=bounds and Bounds(*bounds), **how)
        if is_dense or result.status != _GAVE_UP or not top > before + 1:
            break
    return best, top


def _dots(one: Floats, other: Floats) -> Floats:
    return np.einsum("ij,ij->i", one, other)


class _Curvatures:
    """Each climb's latest steps, and the falls of its gradient along them."""

    def __init__(self, gradients: Floats) -> None:
        self.steps, self.falls = np.zeros((2, _MEMORY, *gradients.shape))
        self.inverses = np.zeros((_MEMORY, len(gradients)))
        self.scales = _FIRST_STEP / (np.abs(gradients).max(axis=1) + 1e-100)

    def learn(self, rows: np.ndarray, steps: Floats, falls: Floats) -> None:
        products = _dots(steps, falls)
        is_concave = products > 1e-12 * np.sqrt(_dots(steps, steps) * _dots(falls, falls))
        self.scales[rows[~is_concave]] *= 4
        rows, products = rows[is_concave], products[is_concave]
        steps, falls = steps[is_concave], falls[is_concave]
        self.scales[rows] = products / _dots(falls, falls)
        for kept, new in ((self.steps, steps), (self.falls, falls), (self.inverses, 1 / products)):
            kept[:, rows] = np.concatenate([new[None], kept[:-1, rows]])

    def newton_steps(self, rows: np.ndarray, gradients: Floats) -> Floats:
        pairs = [
            (self.steps[age, rows], self.falls[age, rows], self.inverses[age, rows])
            for age in np.flatnonzero(self.inverses[:, rows].any(axis=1))
        ]
        result, shares = gradients.copy(), []
        for steps, falls, inverses in pairs:
            shares.append(inverses * _dots(steps, result))
            result -= shares[-1][:, None] * falls
        result *= self.scales[rows, None]
        for (steps, falls, inverses), share in zip(pairs[::-1], shares[::-1], strict=True):
            result += (share - inverses * _dots(falls, result))[:, None] * steps
        return result / np.maximum(np.abs(result).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)


def climb_together(
    evaluate: Callable[[Floats], tuple[Floats, Floats]],
    starts: Floats,
    has_arrived: Callable[[Floats, Floats], Flags],
) -> tuple[Floats, Floats]:
    """The ends, and their heights. `evaluate` gives each row's height and gradient.

    Starts that lie outside the domain are left out.
    """
    heights, gradients = evaluate(starts)
    is_inside = np.isfinite(heights) & np.isfinite(gradients).all(axis=1)
    points, heights, gradients = starts[is_inside], heights[is_inside], gradients[is_inside]
    curvatures, rows, history = _Curvatures(gradients), np.arange(len(points)), [heights.copy()]
    steps = curvatures.newton_steps(rows, gradients)
    while rows.size and len(history) < _MAX_CALLS:
        new_heights, new_gradients = evaluate(points[rows] + steps[rows])
        promised, gained = _dots(steps[rows], gradients[rows]), new_heights - heights[rows]
        is_better = (gained >= 1e-4 * promised) & np.isfinite(new_gradients).all(axis=1)
        # The top of the parabola through what was promised and what was gained.
        shrinking = np.nan_to_num(promised / (2 * (promised - gained) + 1e-300))
        steps[rows[~is_better]] *= np.clip(shrinking[~is_better], 0.1, 0.5)[:, None]
        moved = rows[is_better]
        curvatures.learn(moved, steps[moved], gradients[moved] - new_gradients[is_better])
        points[moved] += steps[moved]
        heights[moved], gradients[moved] = new_heights[is_better], new_gradients[is_better]
        steps[moved] = curvatures.newton_steps(moved, gradients[moved])
        history.append(heights.copy())
        rows = rows[~has_arrived(points[rows], heights[rows])]
        if len(history) > _PATIENCE:
            rows = rows[heights[rows] - history[-1 - _PATIENCE][rows] >= _STALLED]
    return points, heights
