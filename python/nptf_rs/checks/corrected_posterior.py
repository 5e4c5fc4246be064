"""A posterior's draws, moved to where the likelihood's true information would put them."""

import dataclasses
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..inference.draws import effective_size, resample
from ..inference.evidence.mixture import ModeMixture
from ..inference.ranks import Ranks
from ..likelihood.base import BaseLikelihood
from ..results.collect import with_draws
from ..results.posterior import Posterior
from .precision import Effort, Settled, fewest_skies, remark_on, settle
from .sandwich import Sandwich, posterior_map
from .scores import STEP, Points, Scorer
from .sharing import Crew
from .skies import STAND_IN, Skies

_MAX_DRAWS = 4000
_LEAST_MASS = 0.02
_MAX_OUTSIDE = 0.2
_ODD_SHIFT, _WRONG_SHIFT = 1.5, 3.0


@dataclasses.dataclass(frozen=True)
class Corrected:
    theta: Floats
    weights: Floats
    log_like: Floats
    caution: str | None = None
    skies: int = 0
    noise: float = 0.0


def corrected_posterior(
    posterior: Posterior,
    likelihood: BaseLikelihood,
    effort: Effort,
    seed: int,
    ranks: Ranks | None = None,
) -> Posterior:
    """Of one that is not corrected."""
    run, source = posterior.run, Skies(likelihood)
    posterior = dataclasses.replace(posterior, scanned=run)
    modes, draws = run.record.get("modes", []), Corrected(run.theta, run.weights, run.log_like)
    result = corrected_draws(likelihood, source, draws, modes, effort, [seed], ranks)
    remarks = [
        result.caution,
        remark_on(result.noise, result.skies),
        STAND_IN if source.has_stand_in else None,
    ]
    if source.are_correlated and sum(mode["mass"] >= _LEAST_MASS for mode in modes) > 1:
        remarks.append(
            "Each mode was corrected by itself. Their masses, like ln Z, are as scanned."
        )
    record = run.record | {
        "correction": {"seed": seed, "skies": result.skies, "noise": result.noise},
        "notes": [*posterior.notes, *filter(None, remarks)],
        "caution": run.record.get("caution") or result.caution,
    }
    if not source.are_correlated:
        return dataclasses.replace(posterior, run=dataclasses.replace(run, record=record))
    # The best draw stays, without weight, so that the maps are still its own.
    best = run.log_like.argmax()
    theta, weights = np.vstack([result.theta, run.theta[best]]), np.append(result.weights, 0.0)
    log_like = np.append(result.log_like, run.log_like[best])
    run = with_draws(likelihood, record, theta, weights, log_like)
    corrected = dataclasses.replace(posterior, run=run)
    if abs(shift := _shift_of_total(posterior, corrected)) > _ODD_SHIFT:
        remark = (
            f"The correction moved the expected total of photons by {shift:+.1f} of its error, "
            "although the map fixes that. It stretches a curved posterior only roughly, such as "
            "that of two nearly equal components or of a few bright sources, so shares may be off."
        )
        run.record["notes"].append(remark)
        if abs(shift) > _WRONG_SHIFT:
            run.record["caution"] = record["caution"] or remark
    return corrected


def _shift_of_total(scanned: Posterior, corrected: Posterior) -> float:
    """In units of its error, or of the photons' own noise. It is NaN for an infinite total."""
    totals = (each.expected_counts().to_numpy().sum(axis=1) for each in (scanned, corrected))
    with np.errstate(all="ignore"):
        (_, before, _), (low, after, high) = (np.quantile(own, [0.16, 0.5, 0.84]) for own in totals)
        return float((after - before) / max((high - low) / 2, np.sqrt(after)))


def corrected_draws(
    likelihood: BaseLikelihood,
    source: Skies,
    draws: Corrected,
    modes: list[dict[str, Any]],
    effort: Effort,
    seed: list[int],
    ranks: Ranks | None = None,
) -> Corrected:
    """`modes` are as in a run's record."""
    if not source.are_correlated or not likelihood.space.named:
        return draws
    source.check_is_possible()
    space, rng = likelihood.space, np.random.default_rng([*seed, 8])
    chosen, repeats = np.unique(resample(draws.weights, _MAX_DRAWS, rng), return_counts=True)
    theta, weights = draws.theta[chosen], repeats / _MAX_DRAWS
    points, caution = space.to_normal(theta[:, : space.named]), None
    crew = Crew(ranks, likelihood, Scorer, None if ranks and ranks.size > 1 else source, theta)
    fields, owners = crew.own.fields, _owners(likelihood, theta, weights, modes)
    skies, noise = 0, 0.0
    for mode in np.unique(owners):
        own = owners == mode
        if (mass := weights[own].sum()) < _LEAST_MASS:
            continue
        if effective_size(weights[own]) < fewest_skies(space.named):
            caution = "The posterior has too few draws to be corrected: raise effective_samples."
            continue
        points[own], settled = _moved(
            crew, points[own], weights[own] / mass, effort, [*seed, 9, int(mode)]
        )
        skies, noise = max(skies, settled.skies), max(noise, settled.noise)
    named = space.from_normal(points)
    if fields is not None:
        theta[:, space.named :] += fields.coefficients(named) - fields.coefficients(theta)
    theta[:, : space.named] = named
    log_like = likelihood(theta)
    inside = np.isfinite(log_like)
    if (outside := weights[~inside].sum()) > _MAX_OUTSIDE:
        caution = (
            f"The correction moved {outside:.0%} of the draws out of the model's domain, so its "
            "intervals may be too narrow: use priors that lie within the domain."
        )
    if not inside.any():
        return dataclasses.replace(draws, caution=caution)
    weights = weights[inside] / weights[inside].sum()
    return Corrected(theta[inside], weights, log_like[inside], caution, skies, noise)


def _moved(
    crew: Crew[Scorer], points: Floats, weights: Floats, effort: Effort, seed: list[int]
) -> tuple[Floats, Settled]:
    """The draws of one mode, in coordinates where the prior is the standard normal."""
    scorer, space, mean = crew.own, crew.own.likelihood.space, weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean)
    truths = space.from_normal(points)
    for place, length in scorer.fields.lengths.items() if scorer.fields else ():
        truths[:, place] = length
    # Just inside the reach of the coordinates, a step may still be taken.
    normal = 0.9999 * space.to_normal(truths)
    steps = space.from_normal(normal + STEP) - space.from_normal(normal)

    def estimate(sandwich: Sandwich) -> tuple[Floats, Floats]:
        center, stretch = posterior_map(mean, covariance, sandwich)
        return center, np.sqrt(np.sum(stretch @ covariance * stretch, axis=-1))

    settled = settle(crew, Points(truths, steps, weights), estimate, effort, seed)
    center, stretch = posterior_map(mean, covariance, settled.sandwich)
    return center + (points - mean) @ stretch.T, settled


def _owners(
    likelihood: BaseLikelihood, theta: Floats, weights: Floats, modes: list[dict[str, Any]]
) -> Integers:
    """The likeliest mode of each draw. A run keeps only its modes' masses and medians."""
    if len(modes) < 2:
        return np.zeros(len(theta), dtype=np.int64)
    physical = np.column_stack(list(likelihood.to_physical(theta).values()))
    centers, masses = (np.array([mode[key] for mode in modes]) for key in ("medians", "mass"))
    least, covariances = 1e-9 * np.ptp(physical, axis=0) + 1e-100, []
    for center, mass in zip(centers, masses, strict=True):
        offsets = np.abs(physical - center)
        widths = np.quantile(np.abs(physical - centers[masses.argmax()]), masses.max() / 2, axis=0)
        # As many of the nearest draws as it weighs give its widths, which then say what is near.
        for _ in range(3):
            nearest = np.argsort(np.log1p(offsets / (widths + least)).sum(axis=1))
            own = nearest[: np.searchsorted(np.cumsum(weights[nearest]), mass) + 1]
            widths = 1.5 * np.median(offsets[own], axis=0) + least
        covariances.append(np.diag(widths**2))
    return ModeMixture.of_peaks(centers, np.array(covariances), masses).owners(physical)
