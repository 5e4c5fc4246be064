"""A scan and a best fit as users get them: corrected, checked and stored."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import polars as pl
from numpy.typing import ArrayLike

from .arguments.values import flag, number
from .checks import correction
from .checks.completion import Completion
from .errors import InputError, RunError
from .exact.optics import surface_of
from .exact.sampling import Goal
from .inference.frequentist import BestFit, maximum
from .inference.profiles import HigherPeakError, profile_of, upper_limit_of
from .inference.settings import Settings
from .likelihood.base import BaseLikelihood
from .model.parameters import Theta
from .results.limits import credible_limit
from .results.posterior import Posterior
from .scan import scan

__all__ = ["fit", "profile", "sample", "upper_limit"]

T = TypeVar("T")

_MAX_REFITS = 5


def sample(
    likelihood: BaseLikelihood,
    out: str | os.PathLike[str] | None = None,
    *,
    exact: bool | None = None,
    correct: bool = True,
    background_test: bool = True,
    seed: int | None = None,
    sampler: str | None = None,
    live_points: int | None = None,
    tolerance: float = Settings.tolerance,
    sampler_options: Mapping[str, Any] | None = None,
    refine: bool = True,
    effective_samples: int | None = None,
    max_refinement_calls: int = Settings.max_refinement_calls,
    overwrite: bool = False,
    resume: bool = True,
    checkpoint_seconds: float | None = None,
    progress: bool = True,
    mpi: bool = True,
) -> Posterior:
    """Samples the posterior and gives the evidence, corrects the errors, and tests the background.

    Under an MPI launcher every rank calls this, the ranks share the work, and all get the result.

    Args:
        out: The run folder. An unfinished run in it is resumed, and a finished one is returned,
            if their inputs and settings are these. If not, that is an error.
        exact: Whether to go on from the scan and sample the sources themselves, which needs no
            correction. By default that is done where the correction is known to fail, unless
            `correct` is False.
        correct: Whether the errors are to allow for the PSF, as `correct` makes them. The scan
            itself is then the result's `uncorrected`.
        background_test: Whether to make `checks.background_test`, as the result's `background`.
        seed: By default a new one, which is stored with the run.
        sampler: "dynesty", "multinest" or "nuts". By default it is that of the run in `out`, or
            else NUTS above 14 parameters or with a field, unless an argument that only the others
            take is given.
        live_points: For a nested sampler: by default 50, or 5 for each parameter if that is more.
            For MultiNest, or without `refine`, 200 or 15 for each.
        tolerance: It stops when its live points could add less than this to ln Z.
        sampler_options: For dynesty `walks` and `queue_size`. For MultiNest, any of
            `pymultinest.run`. For NUTS `chains`, `tune`, `target_accept`, `max_depth` and
            `max_calls`.
        refine: Whether to search for modes and refine a nested sampler's result by importance
            sampling. If so, the refinement's draws become the posterior.
        effective_samples: The goal: by default 2,000 for the refinement, and for NUTS or an exact
            fit 400 of every parameter.
        max_refinement_calls: The refinement's budget, beside the search for modes.
        overwrite: Whether to replace a run in `out`. A finished one stays until the new one is,
            and a file that nptf-rs did not write always does.
        resume: With False, a checkpoint of this same scan is set aside too.
        checkpoint_seconds: By default from 1 at the start to 60 in a long scan.
        progress: Whether to show a progress bar and remarks.
        mpi: With False, each rank runs a scan of its own.
    """
    exact = None if exact is None else flag(exact, "exact")
    correct, background_test = flag(correct, "correct"), flag(background_test, "background_test")
    for one in likelihood.maps.values() if exact and isinstance(likelihood, BaseLikelihood) else ():
        surface_of([one])
    posterior = scan(
        likelihood,
        out,
        Completion(correct, background_test, exact, Goal(effective_samples)),
        seed=seed,
        sampler=sampler,
        live_points=live_points,
        tolerance=tolerance,
        sampler_options=sampler_options,
        refine=refine,
        effective_samples=effective_samples,
        max_refinement_calls=max_refinement_calls,
        overwrite=overwrite,
        resume=resume,
        checkpoint_seconds=checkpoint_seconds,
        progress=progress,
        mpi=mpi,
    )
    # A finished run may hold more than was asked for.
    if posterior.is_exact and exact is False and correct:
        return Completion(background_test=False)(posterior.uncorrected)
    return posterior if correct or exact else posterior.uncorrected


def fit(
    likelihood: BaseLikelihood,
    *,
    starts: int = 12,
    seed: int | None = 0,
    initial: Theta | None = None,
    correct: bool = True,
) -> BestFit:
    """The highest of the maxima reached from `starts` draws of the prior, and from `initial`.

    It runs SciPy's SLSQP with the analytic gradient, and priors are only its bounds. One without
    an end, such as `Normal`, ends at 6 σ. Errors come from the curvature. They allow for how far a
    parameter at a bound could move in.

    Args:
        initial: A θ or physical values by name, to climb from as well.
        correct: Whether the values and errors are to allow for the PSF, as `correct` makes them.
            The maximum itself is then the result's `uncorrected`.
    """
    correct, best = flag(correct, "correct"), maximum(likelihood, starts, seed, initial)
    try:
        return (
            correction.correct(best, seed=seed if isinstance(seed, int) else 0) if correct else best
        )
    except InputError as error:
        raise InputError(
            f"the PSF makes this fit's errors too small, and they cannot be corrected, since "
            f"{error}. To take them as they are, give correct=False or --no-correct"
        ) from None


def profile(fitted: BaseLikelihood | BestFit, parameter: str, values: ArrayLike) -> pl.DataFrame:
    """ln L at each physical value of `parameter`, maximised over the other parameters.

    The columns are `log_likelihood`, `test_statistic` (twice its fall from the maximum) and
    every parameter. The first two are corrected, unless `fitted` is an uncorrected fit.

    Args:
        fitted: A `BestFit`, or a likelihood to fit.
        parameter: Its name.
        values: In its prior's unit.
    """
    return _from_the_top(fitted, lambda best: profile_of(best, parameter, values))


def upper_limit(
    fitted: BaseLikelihood | BestFit | Posterior, parameter: Any, level: float = 0.95
) -> float:
    """A one-sided limit. That of a posterior is its quantile, with a warning for each bad verdict.

    That of a best fit is by Wilks' theorem: at 95%, where the test statistic has risen to 2.71. It
    is corrected, unless `fitted` is an uncorrected fit. It is infinite, with a warning, if the
    statistic does not rise that far within the prior's range.

    Args:
        fitted: A `Posterior`, a `BestFit`, or a likelihood to fit.
        parameter: Its name. A posterior also takes `<component>.intensity`, `.counts` and
            `.flux_fraction`, or any quantity as a value for each sample, such as a column of
            `sources_above`.
        level: The credibility or the confidence, from 0.5 to 1.
    """
    if not 0.5 < number(level, "level") < 1:
        raise InputError(f"level must lie between 0.5 and 1, not {level}")
    if isinstance(fitted, Posterior):
        return credible_limit(fitted, parameter, level)
    if not isinstance(parameter, str) or parameter.endswith((".intensity", ".flux_fraction")):
        raise InputError("a limit on a derived quantity needs a posterior, from sample or load")
    return _from_the_top(fitted, lambda best: upper_limit_of(best, parameter, level))


def _from_the_top(fitted: BaseLikelihood | BestFit, work: Callable[[BestFit], T]) -> T:
    """A profile that comes upon a higher peak begins again there."""
    best = fitted if isinstance(fitted, BestFit) else fit(fitted)
    for _ in range(_MAX_REFITS):
        try:
            return work(best)
        except HigherPeakError as found:
            higher = maximum(best.likelihood, 0, initial=found.values)
            higher = dataclasses.replace(higher, log_like=max(higher.log_like, found.log_like))
        how = best.correction
        best = correction.correct(higher, seed=how.seed, skies=how.skies) if how else higher
    raise RunError("the profile keeps finding higher peaks than the best fit: fit with more starts")
