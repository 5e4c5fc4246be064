"""A best fit with the likelihood's true information, and the means to correct its profiles."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arguments.messages import warn
from ..arguments.values import Floats, frozen
from ..inference.frequentist import BestFit
from ..inference.optimize import Climber
from ..likelihood.base import BaseLikelihood
from .precision import Effort, Estimate, Settled, remark_on, settle
from .sandwich import Sandwich, fit_errors, signed_root
from .scores import STEP, Points, Scorer
from .sharing import Crew
from .skies import STAND_IN, Skies

# Of an error.
_SLIGHT = 0.1


@dataclass(frozen=True, eq=False)
class _Simulations:
    plain: BestFit
    effort: Effort
    seed: int
    is_needed: bool
    _known: dict[Any, tuple[float, float]] = field(default_factory=dict)

    @property
    def skies(self) -> int | None:
        return self.effort.skies

    def signed_root(
        self, likelihood: BaseLikelihood, theta: Floats, column: int
    ) -> tuple[float, float]:
        free = np.flatnonzero(
            ~Climber(likelihood).at_bound(theta) | (np.arange(likelihood.space.named) == column)
        )

        def estimate(sandwich: Sandwich) -> tuple[Floats, Floats]:
            return signed_root(sandwich.among(free), int(np.searchsorted(free, column)))

        if (key := (likelihood.parameter_names[column], theta[column])) not in self._known:
            settled = _settled(Skies(likelihood), likelihood, theta, estimate, self)
            if remark := remark_on(settled.noise, settled.skies):
                warn(remark)
            mean, spread = estimate(settled.sandwich)
            self._known[key] = float(mean), float(spread)
        return self._known[key]


def corrected_fit(best: BestFit, effort: Effort, seed: int) -> BestFit:
    likelihood, source = best.likelihood, Skies(best.likelihood)
    simulations = _Simulations(best, effort, seed, source.are_correlated)
    result = dataclasses.replace(best, correction=simulations)
    if not source.are_correlated:
        return result
    source.check_is_possible()
    variances = np.diag(best.covariance)
    free = np.flatnonzero(np.isfinite(variances) & (variances > 0))
    remarks = [STAND_IN if source.has_stand_in else None]
    theta, covariance = best.theta, best.covariance.copy()
    if free.size:
        block, widths = np.ix_(free, free), _widths(likelihood)[free]
        own = covariance[block] / np.outer(widths, widths)

        def estimate(sandwich: Sandwich) -> tuple[Floats, Floats]:
            bias, true = fit_errors(own, sandwich.among(free))
            return bias, np.sqrt(np.diagonal(true, axis1=-2, axis2=-1))

        settled = _settled(source, likelihood, theta, estimate, simulations)
        bias, true = fit_errors(own, settled.sandwich.among(free))
        covariance[block], move = true * np.outer(widths, widths), np.zeros(theta.size)
        move[free] = -bias * widths
        theta = _as_far_as_allowed(likelihood, theta, move)
        is_held = np.abs(best.theta + move - theta)[free] > _SLIGHT * np.sqrt(
            covariance[free, free]
        )
        if names := [likelihood.parameter_names[column] for column in free[is_held]]:
            remarks.append(
                f"The correction of {', '.join(names)} stops short, at an end of a prior or of the "
                "model's domain."
            )
        remarks.append(remark_on(settled.noise, settled.skies))
    notes = tuple(filter(None, remarks))
    return dataclasses.replace(
        result, theta=frozen(theta), covariance=frozen(covariance), notes=notes
    )


def _widths(likelihood: BaseLikelihood) -> Floats:
    """Those of flat priors between the bounds."""
    return (likelihood.space.high - likelihood.space.low) / np.sqrt(12)


def _settled(
    source: Skies, likelihood: BaseLikelihood, theta: Floats, estimate: Estimate, how: _Simulations
) -> Settled:
    """From skies that all have the named parameters of `theta`."""
    space = likelihood.space
    truth, steps = theta[: space.named], STEP * _widths(likelihood)
    # Each step leads away from the nearer bound, unless that is out of the model's domain.
    steps *= np.where(truth < (space.low + space.high) / 2, 1, -1)
    stepped = theta + np.eye(space.named, theta.size) * steps[:, None]
    steps *= np.where(np.isfinite(likelihood(stepped)), 1, -1)
    crew, signs = Crew(None, likelihood, Scorer, source, theta[None]), np.sign(steps)
    points = Points(truth[None], steps[None], np.ones(1))

    def turned(sandwich: Sandwich) -> Sandwich:
        both = np.outer(signs, signs)
        return Sandwich(signs * sandwich.bias, both * sandwich.claimed, both * sandwich.variance)

    settled = settle(crew, points, lambda s: estimate(turned(s)), how.effort, [how.seed, 16])
    return dataclasses.replace(settled, sandwich=turned(settled.sandwich))


def _as_far_as_allowed(likelihood: BaseLikelihood, theta: Floats, move: Floats) -> Floats:
    """Within the bounds, and in the model's domain."""
    space = likelihood.space
    points = theta + np.append(0.5 ** np.arange(8), 0)[:, None] * move
    points[:, : space.named] = np.clip(points[:, : space.named], space.low, space.high)
    return points[np.argmax(np.isfinite(likelihood(points)))]
