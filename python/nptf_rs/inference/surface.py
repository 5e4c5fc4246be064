"""The posterior over unbounded coordinates z, in which the prior is about the standard normal."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..arguments.values import Floats
from ..likelihood.assembly import compile_fit
from ..likelihood.base import BaseLikelihood
from ..model import graph
from .draws import Target, log_like_of_unit

_EDGE = 2.0**-53
_STEPS = np.array([[0.0], [-1e-4], [1e-4]])


def to_unit(points: Floats) -> Floats:
    return np.clip(ndtr(points), 1e-300, 1 - _EDGE)


def from_unit(unit: Floats) -> Floats:
    return ndtri(np.clip(unit, _EDGE, 1 - _EDGE))


def log_normal_density(points: Floats) -> Floats:
    return -0.5 * np.sum(points**2 + np.log(2 * np.pi), axis=-1)


class Surface:
    """ln(prior × L), whose integral is Z. It counts its calls of the likelihood."""

    calls = 0

    def __call__(self, points: Floats) -> Floats:
        raise NotImplementedError

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        raise NotImplementedError


class CubeSurface(Surface):
    """z is the normal quantile of a nested sampler's unit cube."""

    def __init__(self, target: Target) -> None:
        self.target = target

    def __call__(self, points: Floats) -> Floats:
        self.calls += len(points)
        return log_like_of_unit(self.target, to_unit(points)) + log_normal_density(points)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        self.calls += 1
        # Each entry of θ depends on its own z alone.
        theta, low, high = self.target.prior_transform(to_unit(point + _STEPS))
        value, gradient = self.target.value_and_gradient(theta)
        with np.errstate(invalid="ignore"):
            slopes = gradient * (high - low) / (_STEPS[2] - _STEPS[1]) - point
        return value + float(log_normal_density(point)), np.where(np.isfinite(slopes), slopes, 0.0)


class GradientSurface(Surface):
    """All the way from z to the density and its gradient is in the core."""

    def __init__(self, likelihood: BaseLikelihood) -> None:
        self.likelihood, self.threads = likelihood, likelihood.threads
        z = graph.Node()
        with np.errstate(all="ignore"):
            self._theta, self._log_prior = self.prior_formulas(z)
        self.fit = self.compile(self._theta, self._log_prior)

    def prior_formulas(self, z: Any) -> tuple[Any, Any]:
        """θ, and ln of the prior density of z."""
        space = self.likelihood.space
        entries = graph.entries(z, space.ndim)
        theta, excess = zip(
            *(p.from_normal(x) for p, x in zip(space.priors, entries, strict=True)), strict=True
        )
        log_prior = -0.5 * (graph.dot(z, z) + space.ndim * math.log(2 * math.pi))
        return graph.stack(theta), log_prior + sum(excess)

    def compile(self, theta: Any, log_prior: Any) -> Any:
        factors = []
        with np.errstate(all="ignore"):
            for kernel, parameters, maps in self.likelihood.assembly.factors():
                parameters, *maps = graph.substitute([parameters, *maps], theta)
                factors.append((kernel, parameters, maps))
        return compile_fit(factors, [log_prior])

    def __call__(self, points: Floats) -> Floats:
        self.calls += len(points)
        return self.fit.values(points, self.threads)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        self.calls += 1
        return self.fit.value_and_gradient(point, self.threads)

    def theta_and_log_prior(self, points: Floats) -> tuple[Floats, Floats]:
        table = graph.Function([self._theta, self._log_prior]).table(points)
        return table[:, :-1], table[:, -1]
