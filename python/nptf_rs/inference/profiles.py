"""Profile likelihoods and upper limits.

Both rest on the signed root: ±√(test statistic), which is positive below the best fit. Wilks'
theorem gives it the mean 0 and the spread 1 at the truth. For a corrected fit the two are measured
on simulated skies, near each end of the interval, since they depend on what the sky holds.
"""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..arguments.messages import check_choice, warn
from ..arguments.values import Floats, float_array, number
from ..likelihood.base import rebuilt
from .fields.marginal import climber_for
from .frequentist import BestFit, best_fit_at
from .optimize import AT_BOUND

_PROFILE_STARTS = 2
# Skies are simulated where the root is about this, which is at a one-sided 95% limit.
_SIMULATED_ROOT = 1.645
# Of the way from an end of the prior to the best fit.
_JUST_INSIDE = 0.02


class HigherPeakError(Exception):
    """A profile has come upon a better fit than the one that it began with."""

    def __init__(self, log_like: float, values: dict[str, float]) -> None:
        self.log_like, self.values = log_like, values


class _Profiler:
    """The maximum of ln L over all parameters but one."""

    def __init__(self, best: BestFit, parameter: str) -> None:
        self.best, likelihood = best, best.likelihood
        coordinates = likelihood.space.coordinates
        check_choice("parameter", parameter, coordinates.physical_names)
        if any(parameter in weights[1:] for weights in coordinates.mixtures):
            likelihood = rebuilt(likelihood, leading=parameter)
            theta, named = likelihood.to_theta(best.values), likelihood.space.named
            theta[named:] = best.theta[named:]
            self.best = best_fit_at(climber_for(likelihood), theta, best.log_like)
        self.column = likelihood.parameter_names.index(parameter)
        self.is_log = likelihood.priors[parameter].is_log
        self.climber, self.rng = climber_for(likelihood), np.random.default_rng(0)
        self.visited, self.peak = [self.best.theta], self.best.theta[self.column]
        self.top = self.best.log_like
        self.highest = self.best.theta

    def at(self, entry: float) -> tuple[float, Floats]:
        start = min(self.visited, key=lambda theta: abs(theta[self.column] - entry)).copy()
        start[self.column] = entry
        others = self.climber.starts(_PROFILE_STARTS, self.rng, {self.column: entry})
        value, theta = self.climber.highest([start, *others], self.column)
        self.visited.append(theta)
        if self.is_within_bounds(entry) and value > self.top:
            self.top, self.highest = value, theta
        return value, theta

    def is_within_bounds(self, entry: float) -> bool:
        low, high = self.climber.low[self.column], self.climber.high[self.column]
        return bool(abs(np.clip(entry, low, high) - entry) <= AT_BOUND * (high - low))

    def root(self, entry: float, value: float | None = None) -> float:
        fall = self.best.log_like - (self.at(entry)[0] if value is None else value)
        return float(np.sign(self.peak - entry) * np.sqrt(2 * np.clip(fall, 0, 1e6)))

    def crossing(
        self, start: float, side: int, margin: Callable[[float], float], precision: float
    ) -> float | None:
        """Where `margin` falls to zero on one side of `start`, if it does within the bounds."""
        from scipy.optimize import brentq

        ends, column = (self.climber.low[self.column], self.climber.high[self.column]), self.column
        step = np.fmin(np.sqrt(self.best.covariance[column, column]), 0.02 * (ends[1] - ends[0]))
        while margin(outside := float(np.clip(start + side * step, *ends))) > 0:
            if outside == ends[side > 0]:
                return None
            start, step = outside, 2 * step
        return brentq(margin, start, outside, xtol=precision * abs(outside - start))

    def check_top(self) -> None:
        if self.top > self.best.log_like + 0.05:
            raise HigherPeakError(self.top, self.best.likelihood.to_physical(self.highest))


class _Calibrated:
    """A profile's signed root, with the mean 0 and the spread 1 if the fit is a corrected one."""

    def __init__(self, best: BestFit, parameter: str) -> None:
        plain = best.uncorrected
        self.profiler = _Profiler(plain, parameter)
        self.correction = best.correction if best.correction and best.correction.is_needed else None
        self.center = self.profiler.peak
        self._sides: dict[int, tuple[float, float, float]] = {}
        if self.correction is None:
            return
        value = best.values[parameter]
        self.center = float(np.log10(value) if self.profiler.is_log else value)
        self._mean = self.profiler.root(self.center)
        row = list(best.values).index(parameter)
        before, after = (each.summary()["error"][row] for each in (plain, best))
        self._spread = after / before if before and np.isfinite(before) else None

    def root(self, entry: float, value: float | None = None) -> float:
        plain = self.profiler.root(entry, value)
        if self.correction is None:
            return plain
        side = 1 if entry >= self.center else -1
        if side not in self._sides:
            self._sides[side] = self._simulated(side)
        place, mean, spread = self._sides[side]
        least = AT_BOUND * self.profiler.climber.range[self.profiler.column]
        reach = place - self.center
        share = min((entry - self.center) / reach, 1) if abs(reach) > least else 0.0
        mean = self._mean + share * (mean - self._mean)
        spread += (1 - share) * ((self._spread or spread) - spread)
        # A bias that grows faster than the root must not turn the profile back.
        return -side * max(side * (mean - plain) / spread, 0.0)

    def _simulated(self, side: int) -> tuple[float, float, float]:
        """An entry on one side of the fit, and the root's mean and spread if that is the truth."""
        assert self.correction is not None
        profiler, reach = self.profiler, _SIMULATED_ROOT * (self._spread or 1.0)
        # A search of its own gives the same place, whatever has been asked before.
        own = _Profiler(profiler.best, profiler.best.likelihood.parameter_names[profiler.column])
        place = own.crossing(
            self.center, side, lambda entry: reach + side * (own.root(entry) - self._mean), 0.1
        )
        end = (own.climber.low, own.climber.high)[side > 0][own.column]
        place = end if place is None else place
        # An end can leave other parameters undefined, as a weight of 1 does the others' shares,
        # or a norm of 0 its law. So they take the values with which the profile comes near it.
        inside = end + _JUST_INSIDE * (own.peak - end)
        theta = own.at(inside if side * (place - inside) > 0 else place)[1].copy()
        theta[own.column] = place
        if not np.isfinite(own.best.likelihood(theta)):
            theta = own.best.theta
        return place, *self.correction.signed_root(own.best.likelihood, theta, own.column)


def profile_of(best: BestFit, parameter: str, values: ArrayLike) -> pl.DataFrame:
    calibrated = _Calibrated(best, parameter)
    profiler, wanted = calibrated.profiler, float_array(values, "the list of values").ravel()
    entries = np.array([number(value, parameter, positive=profiler.is_log) for value in wanted])
    entries = np.log10(entries) if profiler.is_log else entries
    log_like, theta = np.empty(entries.size), np.empty((entries.size, profiler.best.theta.size))
    # Outward from the best fit, so that each point starts from a neighbour.
    for place in np.argsort(np.abs(entries - profiler.peak)):
        log_like[place], theta[place] = profiler.at(entries[place])
    profiler.check_top()
    if any(not profiler.is_within_bounds(entry) for entry in entries[log_like > profiler.top]):
        warn(f"ln L is above the best fit's outside the prior of {parameter}: widen that prior")
    for place in np.flatnonzero(np.isfinite(log_like)) if calibrated.correction else ():
        log_like[place] = profiler.top - calibrated.root(entries[place], log_like[place]) ** 2 / 2
    columns = {
        parameter: wanted,
        "log_likelihood": log_like,
        "test_statistic": 2 * (profiler.top - log_like),
    }
    return pl.DataFrame(columns | profiler.best.likelihood.to_physical(theta) | {parameter: wanted})


def upper_limit_of(best: BestFit, parameter: str, level: float) -> float:
    calibrated = _Calibrated(best, parameter)
    profiler = calibrated.profiler
    limit = profiler.crossing(
        calibrated.center, 1, lambda entry: ndtri(level) + calibrated.root(entry), 1e-6
    )
    profiler.check_top()
    if limit is None:
        warn(f"{parameter} has no upper limit within the range of its prior")
        return np.inf
    return float(10**limit if profiler.is_log else limit)
