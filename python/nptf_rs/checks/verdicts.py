"""Whether a fit's background is wrong, with p-values from simulated skies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ..arguments.messages import warn
from ..arguments.values import Floats, whole_number
from ..errors import InputError
from ..inference.ranks import Ranks
from ..inference.regression import left_over
from ..likelihood.base import BaseLikelihood
from ..results.background import LEVEL, BackgroundTest
from ..results.posterior import Posterior, scan_of
from ..results.regions import needed
from .advice import Failure, verdict
from .residuals import NEIGHBOURS, Measured, Residuals
from .sharing import Crew
from .skies import STAND_IN, Skies

_SKIES = 199


def background_test(
    posterior: Posterior, *, skies: int = _SKIES, seed: int | None = None
) -> BackgroundTest:
    """Looks for too much or too little power in the residuals on each angular scale, for halves
    that want other norms, and for templates or a PSF that are too sharp or too blurred.

    The data are ranked among skies simulated from the posterior. `seed` is by default the scan's.
    `sample` does this by itself, and keeps the result as the posterior's `background`.
    """
    seed = None if seed is None else whole_number(seed, "seed")
    result = tested_background(posterior, whole_number(skies, "skies", 19, 1_000_000), seed)
    if Skies(needed(posterior.likelihood, "a test of the background")).has_stand_in:
        warn(STAND_IN)
    return result


class _Measurer:
    """Of residuals from the mean at θ."""

    def __init__(self, likelihood: BaseLikelihood, theta: Floats) -> None:
        self._source = Skies(likelihood)
        self.maps = {name: Residuals(likelihood, name, theta) for name in likelihood.maps}

    def measured(self, counts: Mapping[str, Any]) -> Measured:
        parts = zip(*(own.measure(counts[name]) for name, own in self.maps.items()), strict=True)
        return Measured(*map(np.concatenate, parts))

    def of_sky(self, number: int, truths: Floats, seed: int) -> Measured:
        rng = np.random.default_rng([seed, 13, number])
        return self.measured(self._source.draw_with_new_fields(truths[number % len(truths)], rng))


def tested_background(
    posterior: Posterior, skies: int = _SKIES, seed: int | None = None, ranks: Ranks | None = None
) -> BackgroundTest:
    likelihood = needed(posterior.likelihood, "a test of the background")
    # The correction moves the draws off the fit whose residuals these are.
    posterior = posterior if posterior.is_exact else scan_of(posterior)
    seed = posterior.seed if seed is None else seed
    crew = Crew(ranks, likelihood, _Measurer, _central(likelihood, posterior))
    maps = crew.own.maps
    tests = [(name, test) for name, own in maps.items() for test in own.tests]
    if not tests:
        raise InputError("the fitted region has too few pixels for a test of the background")
    others = crew.of_skies(range(skies), posterior.theta[:skies, : likelihood.space.named], seed)
    observed = crew.own.measured(
        {k: one.sky.counts[one.kept] for k, one in likelihood.maps.items()}
    )
    values, of_fields, of_sources = map(np.array, zip(observed, *others, strict=True))
    is_power = np.array([test.scale is not None for _, test in tests])
    values[:, is_power] /= np.maximum(values[1:, is_power].mean(axis=0), 1e-300)

    # The cube root of a power is nearly normal. The data are scaled as one sky among the others.
    signed = _studentised(np.where(is_power, np.cbrt(values), values), of_fields)
    is_of_psf = np.array([test.kind == NEIGHBOURS for _, test in tests])
    signed[:, is_of_psf] = _studentised(values[:, is_of_psf], np.hstack([of_fields, of_sources]))
    scores = np.abs(signed)
    low, high = np.quantile(values[1:], [0.025, 0.975], axis=0)
    table = pl.DataFrame(
        {
            "bin": [name for name, _ in tests],
            "test": [test.kind for _, test in tests],
            "scale": pl.Series([test.scale for _, test in tests], dtype=pl.Float64),
            "component": pl.Series([test.component for _, test in tests], dtype=pl.String),
            "statistic": values[0],
            "low": low,
            "high": high,
            "p_value": np.mean(scores >= scores[0], axis=0),
            "global_p_value": np.mean(scores.max(axis=1)[:, None] >= scores[0], axis=0),
        }
    )
    chances = table["global_p_value"].to_numpy()
    worst = (place for place in np.argsort(-scores[0]) if chances[place] <= LEVEL)
    failed = [Failure(tests[i][0], tests[i][1], values[0, i], signed[0, i] > 0) for i in worst]
    totals = {name: own.totals for name, own in maps.items()}
    words = verdict(likelihood, failed, totals, chances.min(), skies)
    return BackgroundTest(table, float(chances.min()), skies, words)


def _central(likelihood: BaseLikelihood, posterior: Posterior) -> Floats:
    """The best draw, but with the median amplitudes and lengths: it favours rough fields."""
    theta, columns = posterior.best_theta.copy(), likelihood.space.field_columns
    theta[columns] = np.median(posterior.theta[:, columns], axis=0)
    return theta


def _studentised(values: Floats, summaries: Floats) -> Floats:
    """Each sky's departure from what its own summaries predict, in units of its scatter.

    The fit has matched those summaries to the data's, and so has taken from the data the part of
    each statistic that goes with them. This takes it from every sky.
    """
    known = np.linalg.qr(np.column_stack([np.ones(len(values)), summaries[:, : len(values) // 5]]))[
        0
    ]
    left = left_over(known, values) / np.sqrt(1 - np.sum(known**2, axis=1, keepdims=True) + 1e-9)
    return left / np.maximum(left.std(axis=0), 1e-300)
