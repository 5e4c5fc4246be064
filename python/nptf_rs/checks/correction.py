"""Errors that allow for one source lighting several pixels."""

import os
from types import SimpleNamespace
from typing import Any, TypeVar

from ..arguments.messages import warn
from ..arguments.values import whole_number
from ..errors import InputError, VerdictWarning
from ..inference.frequentist import BestFit
from ..results.posterior import Posterior
from ..results.regions import needed
from ..store.run_folder import RunFolder
from .corrected_fit import corrected_fit
from .corrected_posterior import corrected_posterior
from .precision import Effort, fewest_skies

Result = TypeVar("Result", Posterior, BestFit)


def correct(
    posterior: Result,
    *,
    seed: int | None = None,
    skies: int | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Result:
    """A posterior or a best fit, with the errors that its PSF leaves it. ln Z is not changed.

    The likelihood counts each pixel that a source lights as new evidence. Skies simulated from the
    result show by how much, and its values and errors are moved to match. `sample` and `fit`
    do this by themselves, and a corrected result is returned as it is, unless `seed` or `skies`
    asks for other skies. An exact fit needs no correction.

    Args:
        posterior: What `sample` or `fit` returned. `profile` and `upper_limit` of a corrected best
            fit are corrected too.
        seed: By default that of the scan, or 0 for a best fit.
        skies: How many to simulate. By default, so many that another seed would move no value by
            more than about 0.06 of its error. Above 0.1, the result has a note.
        out: The folder of this run, to keep the corrected posterior in.
    """
    if not isinstance(posterior, Posterior | BestFit):
        raise InputError(
            f"only a Posterior or a BestFit can be corrected, not {type(posterior).__name__}"
        )
    if skies is not None:
        named = needed(posterior.likelihood, "a correction").space.named
        skies = whole_number(skies, "skies", fewest_skies(named), 1_000_000)
    seed = None if seed is None else whole_number(seed, "seed")
    if isinstance(posterior, BestFit) and out is not None:
        raise InputError("a best fit has no run folder, so its correction takes no `out`")
    corrected = posterior if _has_those_skies(posterior, seed, skies) else None
    if corrected is None:
        corrected = _corrected_anew(posterior.uncorrected, seed, Effort(skies))
    if out is not None and isinstance(corrected, Posterior):
        RunFolder(out).add_correction(corrected)
    return corrected


def _has_those_skies(result: Posterior | BestFit, seed: int | None, skies: int | None) -> bool:
    if not result.is_corrected:
        return False
    if isinstance(result, Posterior) and result.is_exact:
        return True
    own: Any = result.correction if isinstance(result, BestFit) else None
    if isinstance(result, Posterior):
        own = SimpleNamespace(**result.run.record["correction"])
    return seed in (None, own.seed) and skies in (None, own.skies)


def _corrected_anew(plain: Result, seed: int | None, effort: Effort) -> Result:
    likelihood = needed(plain.likelihood, "a correction")
    if isinstance(plain, BestFit):
        corrected = corrected_fit(plain, effort, seed or 0)
    else:
        corrected = corrected_posterior(
            plain, likelihood, effort, plain.seed if seed is None else seed
        )
    for remark in corrected.notes[len(plain.notes) :]:
        warn(remark, kind=VerdictWarning)
    return corrected
