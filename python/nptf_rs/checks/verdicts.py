"""Whether a fit's background is wrong, with p-values from simulated skies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..arguments.messages import warn
from ..arguments.values import Floats, whole_number
from ..errors import InputError
from ..inference.regression import left_over
from ..likelihood.base import BaseLikelihood
from ..results.posterior import Posterior
from ..results.regions import needed
from .advice import advice
from .residuals import Residuals, Test
from .skies import STAND_IN, Skies, on_threads

LEVEL = 0.05
_WARNING = "Until it passes, a preference for sources may be the background's fault."
_WITHOUT_SOURCES = (
    "This model has no point sources, and real ones would fail it too. So first judge a fit that "
    "has them. If that also fails, the background is at fault."
)


@dataclass(frozen=True, eq=False, repr=False)
class BackgroundTest:
    """What `background_test` returns.

    Attributes:
        skies: The number that were simulated.
        verdict: The result in words, with what to try if the test failed.
    """

    table: pl.DataFrame
    """A row for each test. A `statistic` is the residuals' power over the simulated skies' mean, or
    the first half's norm less the second's, as a share of the fitted norm. `low` and `high` hold
    95% of the skies. Its `p_value` is for that test alone, and `global_p_value` allows for all."""
    p_value: float
    """The chance that a right model gives any test as bad as the worst."""
    skies: int
    verdict: str

    @property
    def passed(self) -> bool:
        """Whether there is no sign of a wrong background, at 5%."""
        return self.p_value > LEVEL

    def __repr__(self) -> str:
        return f"BackgroundTest({'passed' if self.passed else 'failed'}, p = {self.p_value:.3g})"


def background_test(
    posterior: Posterior, *, skies: int = 199, seed: int | None = None
) -> BackgroundTest:
    """Looks for structure in the residuals by angular scale, and for halves that want other norms.

    The data are ranked among skies simulated from the posterior. `seed` is by default the scan's.
    """
    likelihood = needed(posterior.likelihood, "a test of the background")
    seed = posterior.seed if seed is None else whole_number(seed, "seed")
    skies, source = whole_number(skies, "skies", 19, 1_000_000), Skies(likelihood)
    theta = _central(likelihood, posterior)
    maps = {name: Residuals(likelihood, name, theta) for name in likelihood.maps}
    tests = [(name, test) for name, own in maps.items() for test in own.tests]
    if not tests:
        raise InputError("the fitted region has too few pixels for a test of the background")
    if source.has_stand_in:
        warn(STAND_IN)
    truths = posterior.theta

    def measured(counts: Mapping[str, Any]) -> Floats:
        statistics, summaries = zip(
            *(own.measure(counts[k]) for k, own in maps.items()), strict=True
        )
        return np.concatenate([*statistics, *summaries])

    def simulated(number: int) -> Floats:
        rng = np.random.default_rng([seed, 13, number])
        return measured(source.draw_with_new_fields(truths[number % len(truths)], rng))

    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        others = [
            simulated(0),
            *on_threads(simulated, range(1, skies), likelihood.threads).values(),
        ]
    observed = measured({name: one.sky.counts for name, one in likelihood.maps.items()})
    values, summaries = np.hsplit(np.vstack([observed, others]), [len(tests)])
    is_power = np.array([test.scale is not None for _, test in tests])
    values[:, is_power] /= np.maximum(values[1:, is_power].mean(axis=0), 1e-300)

    # The cube root of a power is nearly normal. The data are scaled as one sky among the others.
    scores = _studentised(np.where(is_power, np.cbrt(values), values), summaries)
    scores = np.where(is_power, scores, np.abs(scores))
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
    failed = [(*tests[i], values[0, i]) for i in np.argsort(-scores[0]) if chances[i] <= LEVEL]
    return BackgroundTest(
        table,
        float(chances.min()),
        skies,
        _verdict(
            likelihood, failed, {k: own.totals for k, own in maps.items()}, chances.min(), skies
        ),
    )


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


def _verdict(
    likelihood: BaseLikelihood,
    failed: list[tuple[str, Test, float]],
    means: Mapping[str, Any],
    p_value: float,
    skies: int,
) -> str:
    """`failed` has the worst first."""
    sign = "≤" if p_value * (skies + 1) < 1.5 else "="
    chance = f"p {sign} {p_value:.2g}, from {skies:,} simulated skies"
    if not failed:
        return f"The residuals show no sign of a wrong background ({chance})."
    sentences = [f"The background does not fit the data ({chance})."]
    if scales := sorted({test.scale for _, test, _ in failed if test.scale}):
        name, _, power = max((own for own in failed if own[1].scale), key=lambda own: own[2])
        sentences += [
            f"The residuals have structure on scales of {', '.join(f'{s:.2g}°' for s in scales)}, "
            f"with up to {power:.2g} times the expected power{name and f' in {name}'}.",
        ]
    halves = {
        test.kind: (name, test, value) for name, test, value in failed[::-1] if not test.scale
    }
    for kind, (name, test, difference) in halves.items():
        more, less = kind.split(" and ")[:: 1 if difference > 0 else -1]
        # The map's plots have other axes, whose north is another.
        if likelihood.maps[name].sky.geometry.frame not in (None, "galactic"):
            more = f"Galactic {more}"
        amount = f"{abs(difference):.1%} of its" if abs(difference) < 1 else "more than its whole"
        sentences.append(
            f"The {more} wants more of {test.component}{name and f' in {name}'} than the {less}, "
            f"by {amount} norm."
        )
    name, worst, _ = failed[0]
    suspect = None if scales else worst.component
    has_sources = any(one.populations for one in likelihood.maps.values())
    sentences.append(_WARNING if has_sources else _WITHOUT_SOURCES)
    return " ".join([*sentences, advice(likelihood, name, suspect, scales, means[name])])
