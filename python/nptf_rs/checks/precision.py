"""Simulating skies until a correction no longer depends on their seed."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats
from .sandwich import Sandwich, Scores
from .scores import Measured, Points, Scorer
from .sharing import Crew

MAX_NOISE = 0.1
"""In units of the corrected error. A noisier correction says so."""
MAX_SKIES = 6000

_USUAL_GOAL = 0.06
# The noisiest of many values is partly so by chance.
_SLACK = 1.25
_REPLICAS = 100
# An estimate of the noise is itself rough, so a round at most multiplies the skies by this.
_MAX_GROWTH = 4

Estimate = Callable[[Sandwich], tuple[Floats, Floats]]
"""The values and the errors that a correction gives."""


@dataclass(frozen=True)
class Effort:
    skies: int | None = None
    """If it is not given, they are as many as bring the noise down to the `goal`."""
    goal: float = _USUAL_GOAL


@dataclass(frozen=True)
class Settled:
    sandwich: Sandwich
    skies: int
    noise: float


def fewest_skies(parameters: int) -> int:
    return 3 * parameters + 5


def settle(
    crew: Crew[Scorer],
    points: Points,
    estimate: Estimate,
    effort: Effort,
    seed: list[int],
) -> Settled:
    """The noise is the most that any value or error moves when the skies get random weights."""
    # The score's mean alone leaves a noise of 1 / √skies in what the data decide.
    scorer = crew.own
    least = max(fewest_skies(scorer.likelihood.space.named), round(0.9 / effort.goal**2))
    wanted, skies = effort.skies or least, list[Measured | None]()
    while True:
        skies += crew.of_skies(range(len(skies), wanted), points, seed, not skies)
        scores, rng = scorer.gathered(skies), np.random.default_rng([*seed, len(skies), 1])
        weights = rng.exponential(size=(1 + _REPLICAS, len(scores.totals)))
        weights[0] = 1
        replicas = _pooled(scores, weights, scorer)
        values, errors = estimate(replicas)
        noise = float(np.max([values.std(axis=0), errors.std(axis=0)] / errors[0], initial=0))
        if effort.skies or noise <= _SLACK * effort.goal or wanted >= MAX_SKIES:
            return Settled(Sandwich(*(each[0] for each in vars(replicas).values())), wanted, noise)
        more = scores.detailed.size * (min((noise / effort.goal) ** 2, _MAX_GROWTH) - 1)
        wanted = min(wanted + round(more), MAX_SKIES)


def _pooled(scores: Scores, weights: Floats, scorer: Scorer) -> Sandwich:
    """A stand-in for the PSF has a bias of its own, which is not the data's."""
    sandwich = scores.pooled(weights)
    if scorer.source.has_stand_in:
        return dataclasses.replace(sandwich, bias=0 * sandwich.bias)
    return sandwich


def remark_on(noise: float, skies: int) -> str | None:
    if noise <= MAX_NOISE:
        return None
    enough = float(f"{1.2 * skies * (noise / MAX_NOISE) ** 2:.2g}")
    return (
        f"The correction is noisy: with another seed, its {skies:,} skies would move a value by "
        f"about {noise:.2f} of its error. About skies={enough:.0f} would bring that under "
        f"{MAX_NOISE}."
    )
