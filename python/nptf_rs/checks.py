"""Tests of whether a fitted model describes the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from . import _core
from ._values import Floats, whole_number
from .errors import InputError
from .likelihood import JointLikelihood, Likelihood
from .likelihood.base import BaseLikelihood, qualified
from .likelihood.energy_bin import EnergyBin
from .likelihood.expected import strength
from .model import Model
from .results.posterior import Posterior
from .results.quantiles import QUANTILES, quantile_columns
from .results.regions import needed
from .scan import sample
from .simulate import simulate

__all__ = ["Injection", "count_histogram", "injection_test", "tail_probabilities"]

_REPLICAS = 4000


def _fitted_bin(
    posterior: Posterior, name: str | None, draws: int
) -> tuple[EnergyBin, int, Iterator[list[float]]]:
    """A bin, the threads to use, and its kernel's values at some posterior samples."""
    likelihood = needed(posterior.likelihood, "a model check")
    name = posterior._bin(name)["name"]
    points = posterior.theta[: whole_number(draws, "draws", 1)]
    return (
        likelihood._bins[name],
        likelihood.threads,
        (likelihood._bin_values(theta)[name].tolist() for theta in points),
    )


def count_histogram(
    posterior: Posterior,
    max_count: int | None = None,
    *,
    draws: int = 20,
    energy_bin: str | None = None,
) -> pl.DataFrame:
    """The number of pixels with each count, `observed` and `expected` over `draws` posterior
    samples.

    The quantiles are those of a repeated observation with Poisson scatter in each row, which is
    slightly more than the true scatter. The last row holds `max_count` and above. By default that
    is one past the brightest pixel, or 300 if less.
    """
    fitted, threads, points = _fitted_bin(posterior, energy_bin, draws)
    counts = fitted.sky.counts[fitted.kept]
    last = (
        min(int(counts.max()) + 1, 300)
        if max_count is None
        else whole_number(max_count, "max_count", 1, _core.MAX_COUNT)
    )
    below = np.array(
        [fitted.kernel.count_histogram(values, last - 1, threads) for values in points]
    )
    expected = np.column_stack([below, np.maximum(counts.size - below.sum(axis=1), 0)])
    rng = np.random.default_rng([posterior.seed, 5])
    replicas = rng.poisson(expected[np.arange(_REPLICAS) % len(expected)]).astype(float)
    return pl.DataFrame(
        {
            "count": np.arange(last + 1),
            "observed": np.bincount(np.minimum(counts, last).astype(int), minlength=last + 1),
            "expected": expected.mean(axis=0),
            **quantile_columns(replicas, None, (0.025, *QUANTILES, 0.975)),
        }
    )


def tail_probabilities(
    posterior: Posterior, *, lower: bool = False, draws: int = 20, energy_bin: str | None = None
) -> Floats:
    """A map of the chance of at least each pixel's count, or with `lower` of at most it.

    It is the mean over `draws` posterior samples, and NaN where masked. An upper tail below 1e-10
    is lost in rounding, and the chance of exactly that count, which is less, stands in for it.
    """
    fitted, threads, points = _fitted_bin(posterior, energy_bin, draws)
    counts = fitted.sky.counts[fitted.kept].astype(int).tolist()
    tails = []
    for values in points:
        fewer, exactly = fitted.kernel.cumulative(values, counts, threads).reshape(-1, 2).T
        upper = np.where(1 - fewer > 1e-10, np.maximum(1 - fewer, exactly), exactly)
        tails.append(np.minimum(fewer + exactly, 1) if lower else upper)
    return fitted.sky._expand(np.mean(tails, axis=0), np.nan)


@dataclass(frozen=True)
class Injection:
    before: Posterior
    after: Posterior
    injected: dict[str, float]
    """The mean counts that each component of the signal adds to the fitted region."""

    def summary(self) -> pl.DataFrame:
        """For each component: the counts injected under its name, its median counts before and
        after, and the quantiles after. A sound fit gives each component back its own."""
        names = list(self.after.components)
        before, after = (
            quantile_columns(fit.expected_counts().to_numpy(), None, QUANTILES)
            for fit in (self.before, self.after)
        )
        return pl.DataFrame(
            {
                "component": names,
                "injected": [self.injected.get(name, 0.0) for name in names],
                "recovered": after["median"] - before["median"],
                "before": before["median"],
                "after": after["median"],
                "after_q16": after["q16"],
                "after_q84": after["q84"],
            }
        )


def injection_test(
    fitted: BaseLikelihood | Posterior,
    signal: Model | dict[str, Model],
    *,
    seed: int = 0,
    **options: Any,
) -> Injection:
    """Adds simulated photons of `signal` to the data, and fits again.

    Args:
        fitted: The posterior of the data as they are, or the likelihood to get it from.
        signal: A model with every parameter fixed, or one for each energy bin by name. Name each
            component after the one in the fit that should take it up.
        options: For `sample`, other than `out`.
    """
    likelihood = (
        needed(fitted.likelihood, "an injection test") if isinstance(fitted, Posterior) else fitted
    )
    if "out" in options:
        raise InputError("an injection test makes two scans, so it takes no `out`")
    is_joint = isinstance(likelihood, JointLikelihood)
    parts: dict[str, Any] = (
        likelihood.bins if isinstance(likelihood, JointLikelihood) else {"": likelihood}
    )
    signals = {"": signal} if isinstance(signal, Model) else signal
    if set(signals) != set(parts) or not all(
        isinstance(model, Model) for model in signals.values()
    ):
        raise InputError(
            "the signal must be a Model"
            + (f" for each of the bins {list(parts)}" if is_joint else "")
        )
    sources = {name: parts[name].with_model(model) for name, model in signals.items()}
    truth: Likelihood | JointLikelihood = JointLikelihood(sources) if is_joint else sources[""]
    if truth.ndim:
        raise InputError(
            f"the signal must be known, but these float: {', '.join(truth.parameter_names)}"
        )

    photons = simulate(truth, seed=[seed, 6])
    photons = photons if is_joint else {"": photons}
    counts = {name: part.sky.counts + photons[name].ravel() for name, part in parts.items()}
    with_signal = likelihood.with_counts(counts if is_joint else counts[""])  # type: ignore[attr-defined]
    values = truth._mapping(np.empty(0))
    injected = {
        qualified(bin_name, name): float(
            strength(values[span]) * truth._bins[bin_name].totals(name).counts
        )
        for (bin_name, name), span in truth._spans.items()
    }
    before = fitted if isinstance(fitted, Posterior) else sample(likelihood, seed=seed, **options)
    return Injection(before, sample(with_signal, seed=seed, **options), injected)
