"""Errors that allow for one source lighting several pixels."""

import os
from typing import TypeVar

from ..arguments.messages import warn
from ..arguments.values import whole_number
from ..errors import InputError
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
    result show by how much, and its values and errors are moved to match.

    Args:
        posterior: What `sample` or `fit` returned. `profile` and `upper_limit` of a corrected best
            fit are corrected too.
        seed: By default that of the scan, or 0 for a best fit.
        skies: How many to simulate. By default, so many that another seed would move no value by
            more than about 0.06 of its error. Above 0.1, the result has a note.
        out: The folder of this run, to keep a corrected posterior in beside it.
    """
    if not isinstance(posterior, Posterior | BestFit):
        raise InputError(
            f"only a Posterior or a BestFit can be corrected, not {type(posterior).__name__}"
        )
    if posterior.is_corrected:
        kind = "best fit" if isinstance(posterior, BestFit) else "posterior"
        raise InputError(f"this {kind} is already corrected")
    likelihood = needed(posterior.likelihood, "a correction")
    if skies is not None:
        skies = whole_number(skies, "skies", fewest_skies(likelihood.space.named), 1_000_000)
    seed = getattr(posterior, "seed", 0) if seed is None else whole_number(seed, "seed")
    if isinstance(posterior, BestFit):
        if out is not None:
            raise InputError("a best fit has no run folder, so its correction takes no `out`")
        corrected = corrected_fit(posterior, Effort(skies), seed)
    else:
        corrected = corrected_posterior(posterior, likelihood, Effort(skies), seed)
        if out is not None:
            RunFolder(out).add_correction(posterior, corrected)
    for remark in corrected.notes[len(posterior.notes) :]:
        warn(remark)
    return corrected
