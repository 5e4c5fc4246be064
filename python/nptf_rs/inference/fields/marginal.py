"""Best fits with the fields integrated out.

The highest point over the coefficients too would always take the greatest amplitude. So what is
climbed is the mean of ln(L × the fields' prior) over ε = m ± s, for a few fixed s of random signs.
Its maximum over m is the variational bound on the integral, and holds the volume that the fields
lose to the data. The bound is tight only near the length that it was made for, so Laplace's method
finds the amplitudes and lengths between climbs, and gives the value at the top.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ... import _core
from ...arguments.values import Floats, Integers
from ...likelihood.base import BaseLikelihood
from ..ascent import climb
from ..optimize import Climber
from .learning import FieldLikelihood
from .quadratic import QuadraticFields

# With two, their chance signs leave a fit 0.1 below its maximum. With eight it is 0.01.
_PAIRS = 8
_MAX_ROUNDS, _SETTLED = 8, 0.05
# Of the maxima with flat fields, so many are climbed on, if they differ and are not far below.
_FOLLOWED, _DIFFERENT, _HOPELESS = 2, 1.0, 30.0


def climber_for(likelihood: BaseLikelihood) -> Climber:
    return (MarginalClimber if likelihood.space.fields else Climber)(likelihood)


def offsets(likelihood: BaseLikelihood, pairs: int, rng: np.random.Generator) -> Floats:
    """A row for each ±s, with zeros for the named parameters."""
    signs = rng.choice([-1.0, 1.0], (pairs, likelihood.ndim))
    signs[:, : likelihood.space.named] = 0
    return np.vstack([signs, -signs])


def best_noise(fit: _core.Fit, point: Floats, named: int, threads: int, tolerance: float) -> Floats:
    """The point with the ε that makes it highest."""

    def function(noise: Floats) -> tuple[float, Floats]:
        value, gradient = fit.value_and_gradient(np.append(point[:named], noise), threads)
        return value, gradient[named:]

    return np.append(point[:named], climb(function, point[named:], tolerance=tolerance)[0])


class MarginalClimber(Climber):
    def __init__(self, likelihood: BaseLikelihood) -> None:
        super().__init__(likelihood)
        self._fields, self._space = FieldLikelihood(likelihood), likelihood.space
        self._offsets = offsets(likelihood, _PAIRS, np.random.default_rng(0))
        self._last: tuple[QuadraticFields, _core.Fit, Floats] | None = None
        """ln L about the best θ, and the whitened density and the point that gave it."""

    def highest(self, starts: Iterable[Floats], held: int | None = None) -> tuple[float, Floats]:
        """A start that has a field goes on from there. If none has, they climb flat at first."""
        from threadpoolctl import threadpool_limits

        starts = list(starts)
        chosen = [start for start in starts if start[self._space.named :].any()]
        with threadpool_limits(1, "blas"):
            chosen = chosen or self._flat_maxima(starts, held)
            ends = [self._with_fields(start, held) for start in chosen]
        value, theta, self._last = max(ends, key=lambda end: end[0])
        self.calls, self._fields.calls = self.calls + self._fields.calls, 0
        return value, theta

    def _flat_maxima(self, starts: list[Floats], held: int | None) -> list[Floats]:
        """A flat field says nothing of its amplitude and length: they get their priors' medians."""
        space = self._space
        kept: list[tuple[float, Floats]] = []
        medians = space.prior_transform(np.full(space.named, 0.5))
        columns = [column for column in space.field_columns if column != held]
        for value, theta in sorted((self.climb(s, held) for s in starts), key=lambda end: -end[0]):
            if not kept or kept[0][0] - _HOPELESS < value < kept[-1][0] - _DIFFERENT:
                kept.append((value, theta := theta.copy()))
                theta[columns] = medians[columns]
        return [theta for _, theta in kept[:_FOLLOWED]]

    def _mean(self, fit: _core.Fit, point: Floats) -> tuple[float, Floats]:
        self.calls += len(self._offsets)
        means = fit.gradients(point + self._offsets, self.likelihood.threads).mean(axis=0)
        return means[-1], means[:-1]

    def _with_fields(self, theta: Floats, held: int | None) -> tuple[float, Floats, Any]:
        if not np.isfinite(self.likelihood(theta)):
            return -np.inf, theta, None
        fields, named = self._fields, self._space.named
        scales = [column for column in self._space.field_columns if column != held]
        best: tuple[float, Floats, Any] = (-np.inf, theta, None)
        model = QuadraticFields(fields, theta)
        start = model.at_best_scales(scales)[1]
        for _ in range(_MAX_ROUNDS):
            start = start if np.isfinite(self.likelihood(start)) else theta
            fit, to_theta = fields.whitened(fields.whitening(start, model.curvature))
            point = self._ascended(fit, self._space.completed(start), held)
            mode = best_noise(fit, point, named, self.likelihood.threads, 1e-4)
            model = QuadraticFields(fields, theta := np.concatenate(to_theta(mode)))
            value, before = model.value(), best[0]
            best = (value, theta, (model, fit, point)) if value >= before else best
            promised, start = model.at_best_scales(scales)
            if not (promised > _SETTLED and value > before + _SETTLED):
                break
        return best

    def _ascended(self, fit: _core.Fit, start: Floats, held: int | None) -> Floats:
        """Each named entry is scaled by its curvature."""
        named, scales = self._space.named, np.ones(start.size)
        steps = 1e-5 * self.range * np.where(start[:named] < self.low + self.range / 2, 1, -1)
        stencil = start + np.eye(named + 1, start.size, -1) * np.append(0, steps)[:, None]
        slopes = fit.gradients(stencil, self.likelihood.threads)[:, :named]
        curvatures = np.abs(np.diagonal(slopes[1:] - slopes[0]) / steps)
        scales[:named] = 1 / np.sqrt(curvatures + 25 / self.range**2)
        low, high = np.full((2, start.size), [[-np.inf], [np.inf]])
        low[:named], high[:named] = self.low, self.high
        if held is not None:
            low[held] = high[held] = start[held]

        def point_at(scaled: Floats) -> Floats:
            return np.clip(start + scales * scaled, low, high)

        def function(scaled: Floats) -> tuple[float, Floats]:
            value, gradient = self._mean(fit, point_at(scaled))
            return value, gradient * scales

        bounds = (low - start) / scales, (high - start) / scales
        return point_at(climb(function, 0 * start, bounds, tolerance=1e-3)[0])

    def _about(self, theta: Floats) -> tuple[QuadraticFields, _core.Fit, Floats]:
        if self._last is None or self._last[0].theta is not theta:
            self.highest([theta])
        assert self._last is not None
        return self._last

    def _near(self, theta: Floats, step: Floats) -> tuple[float, Floats]:
        assert self._last is not None
        return self._mean(self._last[1], self._last[2] + step)

    def _curvature_over(self, theta: Floats, free: Integers, steps: Floats) -> Floats:
        model, named = self._about(theta)[0], self._space.named
        rows = self._changes(theta, steps)
        # Where ε does not quite follow the parameters, it would move on, at a curvature of 1.
        matrix = rows[:, free] - rows[:, named:] @ rows[:, named:].T
        places = np.flatnonzero(np.isin(free, self._space.field_columns))
        matrix[np.ix_(places, places)] = model.curvature_of_scales(free[places].tolist())
        return matrix
