"""Whether a fit's background is wrong, with p-values from simulated skies."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arguments.messages import warn
from ..arguments.values import Floats, whole_number
from ..errors import InputError
from ..results.posterior import Posterior
from ..results.regions import needed
from .residuals import Residuals, Test
from .skies import STAND_IN, Skies, on_threads

LEVEL = 0.05
_ADVICE = {
    "structure": "Try a Mixture of several diffuse models, a Modulated one, or a wider mask.",
    "halves": "Try a Modulated shape with harmonics of l = 1, or a component for each half.",
}
_WARNING = "Until it passes, a preference for sources may be the background's fault."


@dataclass(frozen=True, eq=False, repr=False)
class BackgroundTest:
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
    maps = {name: Residuals(likelihood, name, posterior.best_theta) for name in likelihood.maps}
    tests = [(name, test) for name, own in maps.items() for test in own.tests]
    if not tests:
        raise InputError("the fitted region has too few pixels for a test of the background")
    if source.has_stand_in:
        warn(STAND_IN)
    truths = posterior.theta

    def simulated(number: int) -> Floats:
        rng = np.random.default_rng([seed, 13, number])
        counts = source.draw(truths[number % len(truths)], rng)
        return np.concatenate([own.measure(counts[name]) for name, own in maps.items()])

    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        others = [
            simulated(0),
            *on_threads(simulated, range(1, skies), likelihood.threads).values(),
        ]
    observed = [own.measure(likelihood.maps[name].sky.counts) for name, own in maps.items()]
    values = np.vstack([np.concatenate(observed), others])
    is_power = np.array([test.scale is not None for _, test in tests])
    values[:, is_power] /= np.maximum(values[1:, is_power].mean(axis=0), 1e-300)

    # The cube root of a power is nearly normal. The data are scaled as one sky among the others.
    scores = np.where(is_power, np.cbrt(values), values)
    scores = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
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
        table, float(chances.min()), skies, _verdict(failed, chances.min(), skies)
    )


def _verdict(failed: list[tuple[str, Test, float]], p_value: float, skies: int) -> str:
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
            _ADVICE["structure"],
        ]
    halves = {
        test.kind: (name, test, value) for name, test, value in failed[::-1] if not test.scale
    }
    for kind, (name, test, difference) in halves.items():
        more, less = kind.split(" and ")[:: 1 if difference > 0 else -1]
        amount = f"{abs(difference):.1%} of its" if abs(difference) < 1 else "more than its whole"
        sentences.append(
            f"The {more} wants more of {test.component}{name and f' in {name}'} than the {less}, "
            f"by {amount} norm."
        )
    return " ".join([*sentences, *([_ADVICE["halves"]] if halves else []), _WARNING])
