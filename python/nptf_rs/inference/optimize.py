"""Maximising ln L within the priors' ranges, and its curvature there."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import RunError
from ..likelihood.base import BaseLikelihood
from .ascent import climb

# In units of each parameter's range.
AT_BOUND, _INWARD = 1e-6, 1e-6


class Climber:
    """Works in the unit box spanned by the priors' bounds, and counts its calls."""

    def __init__(self, likelihood: BaseLikelihood) -> None:
        self.likelihood, self.calls = likelihood, 0
        self.low, self.high = likelihood.space.low, likelihood.space.high
        self.range = self.high - self.low

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        self.calls += 1
        return self.likelihood.value_and_gradient(theta)

    def starts(
        self, count: int, rng: np.random.Generator, held: dict[int, float] | None = None
    ) -> Floats:
        """The best of some draws from the prior. Any fields are flat."""
        space = self.likelihood.space
        for draws in (20 * count, 2000 * count):
            theta = space.prior_transform(rng.random((draws, space.named)))
            theta = space.completed(np.clip(theta, self.low, self.high))
            for column, value in (held or {}).items():
                theta[:, column] = value
            values = self.likelihood(theta)
            self.calls += draws
            best = np.argsort(-values)[:count]
            if np.isfinite(values[best[0]]) or held:
                return theta[best[np.isfinite(values[best])]]
        raise RunError("ln L is -inf at every draw from the prior, so a fit cannot start")

    def highest(self, starts: Iterable[Floats], held: int | None = None) -> tuple[float, Floats]:
        """The best of the maxima above some points."""
        return max((self.climb(start, held) for start in starts), key=lambda end: end[0])

    def climb(self, start: Floats, held: int | None = None) -> tuple[float, Floats]:
        """The local maximum above `start`, with the entry `held` kept as it is."""
        free = np.array([i for i in range(self.low.size) if i != held], dtype=int)
        low, width, best = self.low[free], self.range[free], start.copy()
        top, slope = self.value_and_gradient(start)

        def theta_at(scaled: Floats) -> Floats:
            theta = start.copy()
            theta[free] = low + width * np.clip(scaled / unit, 0, 1)
            return theta

        def gain(scaled: Floats) -> tuple[float, Floats]:
            value, gradient = self.value_and_gradient(theta_at(scaled))
            return value - top, gradient[free] * width / unit

        # The first step assumes unit curvature, so the box is stretched to keep it short.
        # A second run starts with a fresh Hessian, in case the first stalled.
        for _ in range(4 if free.size and np.isfinite(top) else 0):
            unit = np.sqrt(10 * max(np.abs(slope[free] * width).max(), 1))
            scaled = np.clip((best[free] - low) / width, 0, 1) * unit
            scaled, gained = climb(gain, scaled, (0, unit), tolerance=1e-7, is_dense=True)
            if gained > 0:
                top, slope = self.value_and_gradient(best := theta_at(scaled))
            if gained < 1e-2:
                break
        return top, best

    def at_bound(self, theta: Floats) -> np.ndarray:
        return self._room(theta) < AT_BOUND * self.range

    def _room(self, theta: Floats) -> Floats:
        named = theta[: self.low.size]
        return np.minimum(named - self.low, self.high - named)

    def steps(self, theta: Floats, free: Integers) -> Floats:
        """For differences of the gradient, a row for each of some entries."""
        sizes = np.minimum(1e-5 * self.range, 0.01 * self._room(theta))
        return np.eye(self.low.size, theta.size)[free] * sizes[free, None]

    def curvature(self, theta: Floats, free: Integers) -> Floats:
        """Of -ln L, among some entries."""
        steps = self.steps(theta, free)
        curvature = self._curvature_over(theta, free, steps)
        # Sums over shells of distance leave ripples in the gradient, which a long step spans.
        components = self.likelihood.assembly.components.values()
        for _ in range(3 if free.size and any(own.parts.has_depth for own in components) else 0):
            widths = 1 / np.sqrt(np.abs(np.diag(curvature)) + 1e-300)
            sizes = np.min([widths, 0.5 * self._room(theta)[free], 0.1 * self.range[free]], axis=0)
            steps = (steps > 0) * sizes[:, None] / 2
            if np.isfinite(self.likelihood(theta + np.vstack([steps, -steps]))).all():
                curvature = self._curvature_over(theta, free, steps)
        return curvature

    def _curvature_over(self, theta: Floats, free: Integers, steps: Floats) -> Floats:
        return self._changes(theta, steps)[:, free]

    def _changes(self, theta: Floats, steps: Floats) -> Floats:
        """Of the gradient of -ln L, along each step."""
        rows = [(self._near(theta, -s)[1] - self._near(theta, s)[1]) / (2 * s.max()) for s in steps]
        return np.reshape(rows, steps.shape)

    def covariance(self, theta: Floats) -> Floats:
        """The inverse of the curvature of -ln L. It is NaN for an entry at a bound, and infinite
        for one along which ln L is flat. The others' includes how far they follow the former."""
        free = np.flatnonzero(~self.at_bound(theta))
        curvature = self.curvature(theta, free)
        scale = np.outer(self.range[free], self.range[free])
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * scale)
        is_flat = values < 1e-4
        inverse = (vectors[:, ~is_flat] / values[~is_flat]) @ vectors[:, ~is_flat].T * scale
        for move in self._moves_off_bounds(theta, free, inverse):
            inverse = inverse + np.outer(move, move)
        unbounded = np.flatnonzero(np.sum(vectors[:, is_flat] ** 2, axis=1) > 1e-3)
        inverse[unbounded, unbounded] = np.inf
        covariance = np.full((self.low.size,) * 2, np.nan)
        covariance[np.ix_(free, free)] = inverse
        return covariance

    def _near(self, theta: Floats, step: Floats) -> tuple[float, Floats]:
        """ln L and its gradient, a small step away from a maximum."""
        return self.value_and_gradient(theta + step)

    def _moves_off_bounds(self, theta: Floats, free: Integers, inverse: Floats) -> Iterator[Floats]:
        """How the `free` entries follow each other one, as that moves in until ln L falls by 1/2.

        A norm that ends at 0 by chance may be all but interchangeable with another.
        """
        for column in np.flatnonzero(self.at_bound(theta)).tolist() if free.size else ():
            inward = 1 if theta[column] < self.low[column] + self.range[column] / 2 else -1
            step = np.eye(1, theta.size, column)[0] * (size := _INWARD * self.range[column])
            (_, before), (value, after) = (self._near(theta, k * inward * step) for k in (0, 1))
            change = (after - before)[: self.low.size] / size
            if not np.isfinite(value + change.sum()):
                continue
            follow = inverse @ change[free]
            slope = max(-inward * before[column], 0)
            curvature = max(-inward * change[column] - change[free] @ follow, 0)
            reach = 1 / max(slope + np.sqrt(slope**2 + curvature), 1 / self.range[column])
            yield np.clip(reach * follow, -self.range[free], self.range[free])
