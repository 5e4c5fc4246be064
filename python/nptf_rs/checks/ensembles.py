"""Simulating and fitting many skies, for the bias and the coverage of a fit."""

import functools
import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..arguments.messages import check_choice, warn
from ..arguments.values import Floats, digest, whole_number
from ..errors import InputError, TooBrightError
from ..exact.optics import surface_of
from ..exact.process import has_populations
from ..exact.sampling import Goal, sampled
from ..inference import methods
from ..inference.draws import resample
from ..inference.monitor import Monitor, State
from ..inference.ranks import Ranks
from ..inference.settings import Settings
from ..likelihood import Likelihood
from ..likelihood.base import BaseLikelihood, check_same_pixels, recounted
from ..likelihood.map_component import qualified
from ..model import Model, graph
from ..model.parameters import Theta
from ..results.collect import describe_modes
from ..results.posterior import Posterior
from ..results.quantiles import quantile_columns
from ..results.regions import needed
from ..runtime.launcher import alone_unless_mpi
from .corrected_posterior import Corrected, corrected_draws
from .precision import Effort
from .skies import STAND_IN, Skies
from .study import Study, as_stored

_QUANTILES = (0.025, 0.16, 0.5, 0.84, 0.975)
_COLUMNS = ("rank", "q2.5", "q16", "median", "q84", "q97.5")
_DRAWS = 2000
# Many skies average out the noise of each one's correction.
_EFFORT = Effort(goal=0.1)
_GOAL = Goal(100, r_hat=1.05)


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """What `ensemble` returns."""

    table: pl.DataFrame
    """A row for each sky and quantity, with its `truth`, the quantiles, the `rank` of the
    truth in it, and whether the scan was `trusted`. Then the same with `corrected_`, if asked."""
    failed: int
    """The number of skies that could not be fitted, and have no rows."""

    def summary(self) -> pl.DataFrame:
        """For each quantity: the mean of median - truth with its error, that in units of each sky's
        own error as `pull`, and how often the central 68% and 95% intervals hold the truth."""
        columns = []
        for prefix in ("", "corrected_")[: 1 + ("corrected_rank" in self.table.columns)]:
            rank, low, median, high = (
                pl.col(prefix + key) for key in ("rank", "q16", "median", "q84")
            )
            miss = (median - pl.col("truth")).fill_nan(None)
            columns += [
                miss.mean().alias(f"{prefix}bias"),
                (miss.std() / miss.count().sqrt()).alias(f"{prefix}bias_error"),
                (2 * miss / (high - low)).fill_nan(None).mean().alias(f"{prefix}pull"),
                ((rank - 0.5).abs() < 0.34).mean().alias(f"{prefix}coverage_68"),
                ((rank - 0.5).abs() < 0.475).mean().alias(f"{prefix}coverage_95"),
            ]
        return self.table.group_by("name", maintain_order=True).agg(columns)

    def __repr__(self) -> str:
        skies, names = (self.table[key].n_unique() for key in ("sky", "name"))
        return f"Ensemble({skies:,} skies, {names} quantities)"


@alone_unless_mpi
def ensemble(
    likelihood: BaseLikelihood | Posterior,
    truth: Theta | Posterior | None = None,
    *,
    skies: int = 100,
    fit: BaseLikelihood | Model | None = None,
    correct: bool = True,
    exact: bool = False,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    mpi: bool = True,
    **options: Any,
) -> Ensemble:
    """Simulates skies from a likelihood's model, and scans each one.

    The quantities are the parameters, and each component's `expected_counts`. The skies are shared
    among the likelihood's threads, and among MPI ranks.

    Args:
        truth: A θ for every sky, or a posterior to draw each one's from. By default it is drawn
            from the prior. A posterior may also stand for both this and the likelihood.
            Named values alone give each sky new Gaussian fields.
        fit: Another model, or likelihood of the same pixels, to fit the skies with. A quantity's
            truth is that of the same name, and a component that was not simulated has no counts.
        correct: Whether to give the intervals of `correct` too.
        exact: Whether those are to be an exact fit's instead, from chains of 100 effective samples.
        out: A folder to keep the skies' results in. A study in it is resumed, or extended.
        options: For each scan, as in `sample`. By default each has 500 effective samples.
    """
    if isinstance(likelihood, Posterior):
        truth = likelihood if truth is None else truth
        likelihood = needed(likelihood.likelihood, "an ensemble")
    seed = whole_number(seed, "seed")
    if isinstance(fit, Model):
        if not isinstance(likelihood, Likelihood):
            raise InputError("to fit several bins with another model, give a JointLikelihood")
        fit = likelihood.with_model(fit)
    likelihood, *others = as_stored([likelihood, *([] if fit is None else [fit])], out, overwrite)
    source, fitted = Skies(likelihood), others[0] if others else likelihood
    own_skies = source if fit is None else Skies(fitted)
    check_same_pixels(likelihood, fitted)
    settings, correct = _settings(fitted, options), correct or exact
    for one in fitted.maps.values() if exact else ():
        surface_of([one])
    draw_truth, described = _truths(likelihood, truth)
    truths, quantities, single = (
        _Quantities(likelihood),
        _Quantities(fitted),
        fitted.with_threads(1),
    )
    if source.has_stand_in:
        warn(STAND_IN)

    def row(number: int, stop: threading.Event) -> Floats:
        rng = np.random.default_rng([seed, 10, number])
        theta = draw_truth(rng)
        known = dict(zip(truths.names, truths.of(theta[None])[0], strict=True))
        true = np.array([known.get(name, absent) for name, absent in quantities.absent.items()])
        try:
            sky = recounted(single, source.draw(theta, rng))
            ranks, own_seed = Ranks(sky, mpi=False), int(rng.integers(2**31))
            outcome = methods.run(sky, ranks, _Watch(stop), settings, own_seed)
            draws = [Corrected(outcome.theta, outcome.weights, outcome.log_like)]
            modes = describe_modes(sky, outcome)
            if exact and has_populations(sky):
                scan = outcome.theta[resample(outcome.weights, _DRAWS, rng)], modes
                mixed = sampled(ranks, _Watch(stop), scan, own_seed, _GOAL)
                own = mixed.outcome()
                draws.append(
                    Corrected(own.theta, own.weights, own.log_like, "; ".join(mixed.faults()))
                )
            elif correct:
                draws.append(
                    corrected_draws(sky, own_skies, draws[0], modes, _EFFORT, [seed, number])
                )
        except TooBrightError:
            return np.full(1 + true.size * (1 + len(_COLUMNS) * (1 + correct)), np.nan)
        checked = outcome.report.get("chains") or outcome.report["refinement"]
        columns = [each for own in draws for each in quantities.describe(own, true, rng)]
        is_trusted = (exact or bool(checked and checked["trusted"])) and not draws[-1].caution
        return np.concatenate([[is_trusted], true, *columns])

    record = {"seed": seed, "truth": described, "correct": bool(correct), **settings.as_record()}
    record |= {"exact": True} if exact else {}

    def conclude(rows: Floats) -> tuple[Ensemble, pl.DataFrame]:
        result = _tabulated(rows, quantities.names, correct)
        return result, result.table

    result = Study("ensemble", [likelihood, fitted], record, row).run(
        skies, out, conclude, overwrite=overwrite, progress=progress, mpi=mpi
    )
    if result.failed:
        warn(f"{result.failed} of {skies} skies were too bright to fit, and are left out")
    return result


def _settings(likelihood: BaseLikelihood, options: Mapping[str, Any]) -> Settings:
    """Many skies average out the noise of each one's scan, so it may be lighter than usual."""
    for name in options:
        check_choice("option of an ensemble's scans", name, Settings.__annotations__)
    given = {name: value for name, value in options.items() if value is not None}
    if Settings(**given).checked(likelihood).sampler != "nuts":
        given = {"live_points": max(30, 6 * likelihood.ndim), "effective_samples": 500} | given
    return Settings(**given).checked(likelihood)


def _truths(likelihood: BaseLikelihood, truth: Any) -> tuple[Callable[[Any], Floats], Any]:
    """How to draw one, and what a study's folder remembers of that."""
    if truth is None:

        def from_prior(rng: np.random.Generator) -> Floats:
            for _ in range(10_000):
                theta = likelihood.prior_transform(rng.random(likelihood.ndim))
                if is_in_domain(empty, theta):
                    return theta
            raise InputError("the priors lie almost wholly outside the model's domain")

        empty = without_counts(likelihood)
        return from_prior, "prior"
    if isinstance(truth, Posterior):
        if truth.parameter_names != likelihood.parameter_names:
            raise InputError("the posterior has other parameters than the model to simulate")
        draws = truth.theta
        return lambda rng: draws[rng.integers(len(draws))], digest(draws)
    theta = likelihood.space.to_simulate(truth, np.random.default_rng(0))
    if not is_in_domain(without_counts(likelihood), theta):
        raise InputError("the truth is outside the model's domain")
    return functools.partial(likelihood.space.to_simulate, truth), theta.tolist()


def without_counts(likelihood: BaseLikelihood) -> BaseLikelihood:
    return recounted(
        likelihood, {name: np.zeros(one.sky.n_pixels) for name, one in likelihood.maps.items()}
    )


def is_in_domain(empty: BaseLikelihood, theta: Floats) -> bool:
    return bool(np.isfinite(empty(theta)))


class _Watch(Monitor):
    """Ends a helper thread's scan when its study has stopped."""

    def __init__(self, stop: threading.Event) -> None:
        super().__init__()
        self._stop = stop

    def offer(self, stage: str, state: Callable[[], State]) -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt


class _Quantities:
    def __init__(self, likelihood: BaseLikelihood) -> None:
        assembly, space = likelihood.origin, likelihood.space
        formulas = space.coordinates.physical(graph.entries(assembly.theta, space.named))
        self.absent = dict.fromkeys(formulas, np.nan)
        """Each one's truth, if the simulated model lacks it."""
        with np.errstate(all="ignore"):
            for key, map_component in assembly.components.items():
                counts = (
                    map_component.totals(map_component.fitted.kept).counts * map_component.photons()
                )
                formulas[name := f"{qualified(*key)}.expected_counts"] = (
                    map_component.amplitude * counts
                )
                self.absent[name] = 0.0
        self.names, self.of = list(formulas), graph.Function(list(formulas.values())).table

    def describe(self, draws: Corrected, truth: Floats, rng: np.random.Generator) -> list[Floats]:
        """The `_COLUMNS`."""
        values = self.of(draws.theta[resample(draws.weights, _DRAWS, rng)])
        has_rank = np.isfinite(truth) & (values.min(axis=0) < values.max(axis=0))
        ranks = np.where(has_rank, np.mean(values < truth, axis=0), np.nan)
        return [ranks, *quantile_columns(values, None, _QUANTILES).values()]


def _tabulated(rows: Floats, names: list[str], corrected: bool) -> Ensemble:
    fitted = np.flatnonzero(~np.isnan(rows[:, 0]))
    if not fitted.size:
        raise InputError("no sky could be simulated and fitted: the sources are too bright")
    keys = ["truth", *_COLUMNS, *(f"corrected_{key}" for key in _COLUMNS * corrected)]
    values = rows[fitted, 1:].reshape(fitted.size, len(keys), len(names))
    table = pl.DataFrame(
        {
            "sky": np.repeat(fitted, len(names)),
            "name": names * fitted.size,
            "trusted": np.repeat(rows[fitted, 0] > 0, len(names)),
            **{
                key: pl.Series(values[:, i].ravel(), nan_to_null=True) for i, key in enumerate(keys)
            },
        }
    )
    return Ensemble(table, len(rows) - fitted.size)
