"""The evidence from a mode's chains, by bridge sampling (Meng and Wong 1996).

A mixture is fitted to one half of every chain, and bridged to the other half. Then the halves swap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from ...arguments.values import Floats
from ..convergence import effective_samples
from .mixture import Mixture, fit_mixture


@dataclass(frozen=True)
class Bridge:
    log_evidence: float
    error: float
    overlap: float
    """About how many independent points lie where the chains and the mixture meet."""


def proposals(draws: Floats, rng: np.random.Generator) -> list[Mixture]:
    """For each half of the chains, a mixture fitted to the other half alone."""
    fitted = []
    for half in halves(draws)[::-1]:
        points = half.reshape(-1, half.shape[-1])
        # Correlated draws support fewer components, and only the fastest directions count.
        size = min(float(np.median(effective_samples(half))), len(points)) / 2
        fitted.append(fit_mixture(points, np.ones(len(points)), rng, size))
    return fitted


def bridge(draws: Floats, heights: Floats, mixtures: Sequence[Any], trials: list[Floats]) -> Bridge:
    """`trials` holds ln(density / mixture) at each mixture's own draws."""
    parts = []
    for points, height, mixture, trial in zip(
        halves(draws), halves(heights), mixtures, trials, strict=True
    ):
        flat = mixture.log_density(points.reshape(-1, points.shape[-1]))
        parts.append(_one_bridge(height - flat.reshape(height.shape), trial))
    first, second = parts
    # The halves share their draws, so their errors are not taken to average out in full.
    error = max(
        np.hypot(first.error, second.error) / 1.7, abs(first.log_evidence - second.log_evidence) / 2
    )
    mean = (first.log_evidence + second.log_evidence) / 2
    return Bridge(mean, float(error), first.overlap + second.overlap)


def halves(values: Floats) -> list[Floats]:
    return np.array_split(values, 2, axis=1)


def _one_bridge(ratios: Floats, trials: Floats) -> Bridge:
    """The error is Frühwirth-Schnatter's, with the chains' autocorrelation."""
    if not np.isfinite(trials).any():
        return Bridge(float(np.median(ratios)), np.inf, 0.0)
    samples = min(float(effective_samples(ratios[..., None])[0]), ratios.size)
    odds = np.log(samples / trials.size)

    def terms(log_evidence: float) -> tuple[Floats, Floats]:
        return expit(trials - log_evidence + odds), expit(log_evidence - ratios - odds)

    def imbalance(log_evidence: float) -> float:
        from_trials, from_chains = terms(log_evidence)
        return float(from_trials.sum() - samples * from_chains.mean())

    log_evidence = _root(imbalance, float(np.median(ratios)))
    from_trials, from_chains = terms(log_evidence)
    if not from_trials.any() or not from_chains.any():
        return Bridge(log_evidence, np.inf, 0.0)
    sizes = trials.size, min(float(effective_samples(from_chains[..., None])[0]), ratios.size)
    variance = sum(
        np.var(each / each.mean()) / size
        for each, size in zip((from_trials, from_chains), sizes, strict=True)
    )
    return Bridge(log_evidence, float(np.sqrt(variance)), float(from_trials.sum()))


def _root(falling: Callable[[float], float], guess: float) -> float:
    from scipy.optimize import brentq

    reach = 1.0
    while falling(guess - reach) < 0 or falling(guess + reach) > 0:
        reach *= 2
    return brentq(falling, guess - reach, guess + reach)
