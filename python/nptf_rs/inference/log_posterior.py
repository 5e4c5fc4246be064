"""The posterior over unbounded coordinates z, in which the prior is about the standard normal."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .. import _core
from ..arguments.values import Floats
from ..likelihood.assembly import compile_fit
from ..likelihood.base import BaseLikelihood, values_and_gradients
from ..model import graph
from ..model.priors import FlatPrior
from .draws import Target, log_like_of_unit
from .fields.whitening import Whitening

_EDGE = 2.0**-53
_STEPS = (0.0, -1e-4, 1e-4)


def to_unit(points: Floats) -> Floats:
    return np.clip(ndtr(points), 1e-300, 1 - _EDGE)


def from_unit(unit: Floats) -> Floats:
    return ndtri(np.clip(unit, _EDGE, 1 - _EDGE))


def log_normal_density(points: Floats) -> Floats:
    return -0.5 * np.sum(points**2 + np.log(2 * np.pi), axis=-1)


class LogPosterior:
    """ln(prior × L), whose integral is Z. It counts its calls of the likelihood."""

    likelihood: Any
    ndim: int
    leading: int
    """How many entries are transported and fitted by mixtures. Those need at least one."""
    calls = 0

    def physical(self, place: int, z: Any) -> Any:
        """A formula for the value that a leading entry stands for, or for a weight's share."""
        raise NotImplementedError

    def __call__(self, points: Floats) -> Floats:
        raise NotImplementedError

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        values, gradients = self.values_and_gradients(point[None])
        return float(values[0]), gradients[0]

    def values_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError


class CubeLogPosterior(LogPosterior):
    """z is the normal quantile of a nested sampler's unit cube."""

    def __init__(self, target: Target) -> None:
        self.likelihood = self.target = target
        self.ndim = self.leading = target.ndim

    def physical(self, place: int, z: Any) -> Any:
        # A curved prior's quantiles have no formula, and z serves a transport map about as well.
        if not isinstance(prior := self.likelihood.space.priors[place], FlatPrior):
            return z
        return 10.0 ** prior.from_normal(z)[0] if prior.is_log else prior.from_normal(z)[0]

    def __call__(self, points: Floats) -> Floats:
        self.calls += len(points)
        return log_like_of_unit(self.target, to_unit(points)) + log_normal_density(points)

    def values_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        self.calls += len(points)
        # Each entry of θ depends on its own z alone.
        units = to_unit(np.concatenate([points + step for step in _STEPS]))
        theta, low, high = np.split(self.target.prior_transform(units), len(_STEPS))
        values, gradients = values_and_gradients(self.target, theta)
        with np.errstate(invalid="ignore"):
            slopes = gradients * (high - low) / (_STEPS[2] - _STEPS[1]) - points
        return values + log_normal_density(points), np.where(np.isfinite(slopes), slopes, 0.0)


class GradientLogPosterior(LogPosterior):
    """All the way from a point to the density and its gradient is in the core.

    A point has z for each named parameter, and then the fields' ε. Without a `whitening`, any
    fields are flat and have no entries.
    """

    def __init__(self, likelihood: BaseLikelihood, whitening: Whitening | None = None) -> None:
        self.likelihood, self.whitening, self.threads = likelihood, whitening, likelihood.threads
        space = likelihood.space
        self.leading = max(space.named, 1)
        self.ndim = space.ndim if whitening else self.leading
        with np.errstate(all="ignore"):
            self._priors = [prior.from_normal(graph.Node()) for prior in space.priors]
            self._theta, self._log_prior, self._log_factors = self._formulas(graph.Node())
        self.fit = self.compile(graph.Node(), 0.0)

    def physical(self, place: int, z: Any) -> Any:
        if not self._priors:
            return z
        entry = graph.substitute(self._priors[place], z)[0]
        return 10.0**entry if self.likelihood.space.priors[place].is_log else entry

    def _formulas(self, point: Any) -> tuple[list[Any], Any, list[Any]]:
        """θ in parts, ln of the point's prior density, and the fields."""
        space = self.likelihood.space
        entries = graph.entries(point, space.named)
        pairs = [graph.substitute(own, z) for own, z in zip(self._priors, entries, strict=True)]
        named = graph.stack([entry for entry, _ in pairs])
        count = space.named if self.whitening else self.ndim
        z = graph.section(point, 0, count)
        log_prior = -0.5 * (graph.dot(z, z) + count * math.log(2 * math.pi))
        log_prior = log_prior + sum(excess for _, excess in pairs)
        if self.whitening is None:
            flat = [np.zeros(field.basis.size) for field in space.fields]
            return [named, *flat], log_prior, flat
        drawn = self.whitening.formulas(space, named, graph.section(point, space.named, space.ndim))
        return [named, *drawn.coefficients], log_prior + drawn.log_density, drawn.log_factors

    def compile(self, point: Any, log_jacobian: Any) -> _core.Fit:
        """The density of other coordinates, of which `point` is a formula."""
        formulas = [self._theta[0], self._log_prior, *self._log_factors]
        named, log_prior, *log_factors = graph.substitute(formulas, point)
        factors = self.likelihood.assembly.factors_of(named, log_factors)
        return compile_fit(factors, [log_prior + log_jacobian])

    def __call__(self, points: Floats) -> Floats:
        self.calls += len(points)
        return self.fit.values(points, self.threads)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        self.calls += 1
        return self.fit.value_and_gradient(point, self.threads)

    def values_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        self.calls += len(points)
        table = self.fit.gradients(points, self.threads)
        return table[:, -1], table[:, :-1]

    def theta_and_log_prior(self, points: Floats) -> tuple[Floats, Floats]:
        table = graph.Function([*self._theta, self._log_prior]).table(points, self.threads)
        return table[:, :-1], table[:, -1]

    def named(self, points: Floats) -> Floats:
        """Those entries of θ. The points need have only their leading entries."""
        if not self._priors:
            return points[:, :0]
        return graph.Function(self._theta[:1]).table(points[:, : self.leading])

    def log_factors(self, points: Floats) -> Floats:
        """Of all the fields, at their nodes."""
        return graph.Function(self._log_factors).table(points, self.threads)


class LeadingLogPosterior(LogPosterior):
    """With the fields' ε at zero."""

    def __init__(self, whole: GradientLogPosterior) -> None:
        self.whole, self.ndim = whole, whole.leading

    def padded(self, points: Floats) -> Floats:
        return np.pad(points, [(0, 0), (0, self.whole.ndim - self.ndim)])

    def __call__(self, points: Floats) -> Floats:
        return self.whole(self.padded(points))

    def values_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = self.whole.values_and_gradients(self.padded(points))
        return values, gradients[:, : self.ndim]
