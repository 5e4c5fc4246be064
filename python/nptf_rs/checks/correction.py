"""Intervals that allow for one source lighting several pixels."""

import dataclasses
import os
from typing import Any

import numpy as np

from ..arguments.messages import warn
from ..arguments.values import Floats, Integers, whole_number
from ..errors import InputError
from ..inference.draws import effective_size, resample
from ..likelihood.base import BaseLikelihood
from ..results.collect import with_draws
from ..results.posterior import Posterior
from ..results.regions import needed
from ..store.run_folder import RunFolder
from .sandwich import stretch
from .scores import FollowingFields, scores_at
from .skies import STAND_IN, Skies

_MAX_DRAWS = 4000
_LEAST_MASS = 0.02
_MAX_OUTSIDE = 0.2


@dataclasses.dataclass(frozen=True)
class Corrected:
    theta: Floats
    weights: Floats
    log_like: Floats
    caution: str | None = None


def usual_skies(ndim: int) -> int:
    return max(160, 10 * ndim)


def correct(
    posterior: Posterior,
    *,
    seed: int | None = None,
    skies: int | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Posterior:
    """The posterior with the errors that its PSF leaves it. ln Z is not changed.

    The likelihood counts each pixel that a source lights as new evidence. Skies simulated from the
    posterior show by how much, and the draws are moved to match.

    Args:
        seed: By default that of the scan.
        skies: By default 160, or 10 for each parameter if that is more.
        out: The folder of this run, to keep the result in beside it.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"only a Posterior can be corrected, not {type(posterior).__name__}")
    if posterior.is_corrected:
        raise InputError("this posterior is already corrected")
    likelihood, run = needed(posterior.likelihood, "a correction"), posterior.run
    seed = posterior.seed if seed is None else whole_number(seed, "seed")
    count = usual_skies(likelihood.space.named) if skies is None else skies
    count = whole_number(count, "skies", 3 * likelihood.space.named + 5, 1_000_000)
    source = Skies(likelihood)
    modes = run.record.get("modes", [])
    result = corrected_draws(
        likelihood, source, Corrected(run.theta, run.weights, run.log_like), modes, count, [seed]
    )
    remarks = [result.caution, STAND_IN if source.has_stand_in else None]
    if source.are_correlated and sum(mode["mass"] >= _LEAST_MASS for mode in modes) > 1:
        remarks.append(
            "Each mode was corrected by itself. Their masses, like ln Z, are as scanned."
        )
    for remark in filter(None, remarks):
        warn(remark)
    record: dict[str, Any] = {
        "correction": {"seed": seed, "skies": count * source.are_correlated},
        "notes": [*posterior.notes, *filter(None, remarks)],
        "caution": run.record.get("caution") or result.caution,
    }
    if source.are_correlated:
        best = run.log_like.argmax()
        # The best draw stays, without weight, so that the maps are still its own.
        run = with_draws(
            likelihood,
            run.record | record,
            np.vstack([result.theta, run.theta[best]]),
            np.append(result.weights, 0.0),
            np.append(result.log_like, run.log_like[best]),
        )
    else:
        run = dataclasses.replace(run, record=run.record | record)
    corrected = Posterior(run, likelihood)
    if out is not None:
        RunFolder(out).add_correction(posterior, corrected)
    return corrected


def corrected_draws(
    likelihood: BaseLikelihood,
    source: Skies,
    draws: Corrected,
    modes: list[dict[str, Any]],
    count: int,
    seed: list[int],
) -> Corrected:
    """`modes` are as in a run's record."""
    if not source.are_correlated or not likelihood.space.named:
        return draws
    if not source.is_possible:
        raise InputError(
            "a correction needs to know where photons land: give HEALPix maps or a 2-D array"
        )
    space, rng = likelihood.space, np.random.default_rng([*seed, 8])
    chosen, repeats = np.unique(resample(draws.weights, _MAX_DRAWS, rng), return_counts=True)
    theta, weights = draws.theta[chosen], repeats / _MAX_DRAWS
    points, caution = space.to_normal(theta[:, : space.named]), None
    fields = FollowingFields(likelihood, theta) if space.fields else None
    owners = _owners(likelihood, theta, weights, modes)
    for mode in np.unique(owners):
        own = owners == mode
        mass = weights[own].sum()
        if effective_size(weights[own]) < 3 * space.named + 5 or mass < _LEAST_MASS:
            if mass >= _LEAST_MASS:
                caution = (
                    "The posterior has too few draws to be corrected: raise effective_samples."
                )
            continue
        truths = points[own][resample(weights[own], count, rng)]
        scores = scores_at(likelihood, source, truths, [*seed, 9, int(mode)], fields)
        points[own] = stretch(points[own], weights[own] / mass, scores, not source.has_stand_in)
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
    return Corrected(
        theta[inside], weights[inside] / weights[inside].sum(), log_like[inside], caution
    )


def _owners(
    likelihood: BaseLikelihood, theta: Floats, weights: Floats, modes: list[dict[str, Any]]
) -> Integers:
    """The likeliest mode of each draw, with each mode taken as a heavy-tailed bump."""
    if len(modes) < 2:
        return np.zeros(len(theta), dtype=np.int64)
    physical, chances = np.column_stack(list(likelihood.to_physical(theta).values())), []
    least = 1e-9 * np.ptp(physical, axis=0) + 1e-100
    heaviest = max(modes, key=lambda mode: mode["mass"])
    units = np.quantile(np.abs(physical - heaviest["medians"]), heaviest["mass"] / 2, axis=0)
    for mode in modes:
        offsets = np.abs(physical - mode["medians"])
        nearest = np.argsort(np.linalg.norm(offsets / (units + least), axis=1))
        # As many of the nearest draws as it weighs give its widths.
        own = nearest[: np.searchsorted(np.cumsum(weights[nearest]), mode["mass"]) + 1]
        widths = np.median(offsets[own], axis=0) + least
        falls = np.log(widths) + 3 * np.log1p((offsets / widths) ** 2 / 10)
        chances.append(np.log(mode["mass"]) - falls.sum(axis=1))
    return np.argmax(chances, axis=0)
