"""Best fits, profile likelihoods, upper limits and test statistics.

Priors serve only as bounds and as a source of starting points. A Gaussian field is different:
it is integrated out over its prior, and ln L here stands for ln of that integral.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..arguments.messages import check_choice, warn
from ..arguments.values import Floats, float_array, frozen, number, whole_number
from ..errors import InputError
from ..likelihood.base import BaseLikelihood, rebuilt
from ..model import graph
from ..model.parameters import Theta
from .fields.marginal import climber_for
from .optimize import AT_BOUND, Climber

_PROFILE_STARTS = 2


@dataclass(frozen=True, eq=False, repr=False)
class BestFit:
    likelihood: BaseLikelihood
    theta: Floats
    log_like: float
    covariance: Floats
    """Of the named entries of θ, from the curvature. NaN for parameters at a bound."""
    at_bound: np.ndarray
    calls: int

    @property
    def values(self) -> dict[str, float]:
        """The physical value of each floated parameter."""
        return self.likelihood.to_physical(self.theta)

    def summary(self) -> pl.DataFrame:
        """Each parameter's physical value, its error (null at a bound) and whether it is at a
        bound."""
        space, values = self.likelihood.space, self.values
        physical = space.coordinates.physical(graph.entries(graph.Node(), space.named))
        function, errors = graph.Function(list(physical.values())), []
        for step in function.steps:
            slopes = function.graph.pull_back(self.theta, step, [1.0])[: space.named]
            used = np.flatnonzero((slopes != 0) & ~self.at_bound)
            covariance = self.covariance[np.ix_(used, used)]
            errors.append(
                np.sqrt(abs(slopes[used] @ covariance @ slopes[used])) if used.size else None
            )
        at_bound = dict(zip(space.coordinates.names, self.at_bound.tolist(), strict=True))
        for name in (name for weights in space.coordinates.mixtures for name in weights):
            at_bound[name] = min(values[name], 1 - values[name]) < AT_BOUND
        flags = [at_bound[name] for name in values]
        errors = [None if flag else error for error, flag in zip(errors, flags, strict=True)]
        return pl.DataFrame(
            [list(values), list(values.values()), errors, flags],
            {"name": pl.String, "value": pl.Float64, "error": pl.Float64, "at_bound": pl.Boolean},
            orient="col",
        )

    def __repr__(self) -> str:
        return f"BestFit(ln L = {self.log_like:.3f}, ndim={self.theta.size}, {self.calls:,} calls)"


def fit(
    likelihood: BaseLikelihood,
    *,
    starts: int = 12,
    seed: int | None = 0,
    initial: Theta | None = None,
) -> BestFit:
    """The highest of the maxima reached from `starts` draws of the prior, and from `initial`."""
    climber = climber_for(likelihood)
    count = whole_number(starts, "starts", 1 if initial is None else 0)
    points = list(climber.starts(count, np.random.default_rng(seed))) if count else []
    if initial is not None:
        points.append(own := likelihood.space.vector(initial))
        own[: climber.low.size] = np.clip(own[: climber.low.size], climber.low, climber.high)
    log_like, theta = climber.highest(points)
    if log_like == -np.inf:
        raise InputError("ln L is -inf at the initial point, so a fit cannot start from it")
    return _best_fit(climber, theta, log_like)


def _best_fit(climber: Climber, theta: Floats, log_like: float) -> BestFit:
    covariance, at_bound = frozen(climber.covariance(theta)), frozen(climber.at_bound(theta))
    return BestFit(climber.likelihood, frozen(theta), log_like, covariance, at_bound, climber.calls)


class _Profiler:
    """The maximum of ln L over all parameters but one."""

    def __init__(self, fitted: BaseLikelihood | BestFit, parameter: str) -> None:
        self.best = _as_fit(fitted)
        likelihood = self.best.likelihood
        coordinates = likelihood.space.coordinates
        check_choice("parameter", parameter, coordinates.physical_names)
        if any(parameter in weights[1:] for weights in coordinates.mixtures):
            likelihood = rebuilt(likelihood, leading=parameter)
            theta, named = likelihood.to_theta(self.best.values), likelihood.space.named
            theta[named:] = self.best.theta[named:]
            self.best = _best_fit(climber_for(likelihood), theta, self.best.log_like)
        self.column, self.prior = (
            likelihood.parameter_names.index(parameter),
            likelihood.priors[parameter],
        )
        self.climber, self.rng = climber_for(likelihood), np.random.default_rng(0)
        self.visited = [self.best.theta]
        self.top = self.best.log_like

    def at(self, entry: float) -> tuple[float, Floats]:
        start = min(self.visited, key=lambda theta: abs(theta[self.column] - entry)).copy()
        start[self.column] = entry
        others = self.climber.starts(_PROFILE_STARTS, self.rng, {self.column: entry})
        value, theta = self.climber.highest([start, *others], self.column)
        self.visited.append(theta)
        self.top = max(self.top, value)
        return value, theta

    def check_top(self) -> None:
        if self.top > self.best.log_like + 0.05:
            warn(
                f"the profile found ln L = {self.top:.2f}, above the "
                "best fit: refit with more starts"
            )

    def physical(self, entry: float) -> float:
        return float(10**entry if self.prior.is_log else entry)


def profile(fitted: BaseLikelihood | BestFit, parameter: str, values: ArrayLike) -> pl.DataFrame:
    """ln L at each physical value of `parameter`, maximised over the other parameters.

    The columns are `log_likelihood`, `test_statistic` (twice its fall from the maximum) and
    every parameter.
    """
    profiler = _Profiler(fitted, parameter)
    wanted = float_array(values, "the list of values").ravel()
    entries = np.array(
        [number(value, parameter, positive=profiler.prior.is_log) for value in wanted]
    )
    entries = np.log10(entries) if profiler.prior.is_log else entries
    log_like, theta = np.empty(entries.size), np.empty((entries.size, profiler.best.theta.size))
    # Outward from the best fit, so that each point starts from a neighbour.
    for place in np.argsort(np.abs(entries - profiler.best.theta[profiler.column])):
        log_like[place], theta[place] = profiler.at(entries[place])
    profiler.check_top()
    columns = {
        parameter: wanted,
        "log_likelihood": log_like,
        "test_statistic": 2 * (profiler.top - log_like),
    }
    return pl.DataFrame(columns | profiler.best.likelihood.to_physical(theta) | {parameter: wanted})


def upper_limit(fitted: BaseLikelihood | BestFit, parameter: str, level: float = 0.95) -> float:
    """The one-sided limit by Wilks' theorem: at 95%, where 2 ln L has fallen by 2.71.

    It is infinite, with a warning, if ln L does not fall that far within the prior's range.
    """
    from scipy.optimize import brentq

    if not 0.5 < number(level, "level") < 1:
        raise InputError(f"level must lie between 0.5 and 1, not {level}")
    profiler = _Profiler(fitted, parameter)
    best, column = profiler.best, profiler.column
    floor = best.log_like - ndtri(level) ** 2 / 2

    def margin(entry: float) -> float:
        return max(profiler.at(entry)[0] - floor, -1e3)

    inside, highest = best.theta[column], profiler.climber.high[column]
    step = np.fmin(np.sqrt(best.covariance[column, column]), 0.02 * profiler.climber.range[column])
    while margin(outside := min(inside + step, highest)) > 0:
        if outside == highest:
            warn(f"{parameter} has no upper limit within the range of its prior")
            return np.inf
        inside, step = outside, 2 * step
    limit = brentq(margin, inside, outside, xtol=1e-6 * (outside - inside))
    profiler.check_top()
    return profiler.physical(limit)


def test_statistic(null: BaseLikelihood | BestFit, alternative: BaseLikelihood | BestFit) -> float:
    """Twice the gain in the highest ln L from `null` to `alternative`, on the same data."""
    fits = _as_fit(null), _as_fit(alternative)
    check_same_data(fits[0].likelihood, fits[1].likelihood)
    return 2 * (fits[1].log_like - fits[0].log_like)


def check_same_data(*likelihoods: BaseLikelihood) -> None:
    data = [
        sorted((h["mask"], h["counts"]) for h in (b.hashes() for b in each.maps.values()))
        for each in likelihoods
    ]
    if data[0] != data[1]:
        raise InputError(
            "the two models are of different counts or masks, so they cannot be compared"
        )


# Otherwise pytest would take it for a test wherever it is imported.
test_statistic.__test__ = False  # type: ignore[attr-defined]


def _as_fit(fitted: BaseLikelihood | BestFit) -> BestFit:
    return fitted if isinstance(fitted, BestFit) else fit(fitted)
