"""Bayes factors between scans of the same data."""

import math
import os
from collections.abc import Mapping

import polars as pl

from ..arguments.messages import warn
from ..errors import InputError, VerdictWarning
from ..results.posterior import Posterior
from ..runtime.forks import check_polars_works
from .loading import load

Run = Posterior | str | os.PathLike[str]

_OVERSTATED = (
    "No Bayes factor is given for {} over {}, since both models have sources. The likelihood takes "
    "the pixels that one source lights for separate evidence, so the difference of their ln Z "
    "overstates it. `significance` allows for the PSF."
)


def compare(*runs: Run | Mapping[str, Run]) -> pl.DataFrame:
    """The ln Bayes factor of each run over the first, with its error.

    Each row also says whether its run is `trusted`, and whether its `background_fits`, which is
    null if that was not tested. If both models have sources and there is a PSF, the factor would
    be overstated. It is then null, and the row's `note` says why.

    Args:
        runs: Posteriors or folders, or one mapping from names to them.
    """
    check_polars_works()
    named: list[tuple[str, Run]] = []
    for place, run in enumerate(runs, 1):
        if isinstance(run, Mapping):
            named += run.items()
        else:
            named.append((f"run {place}" if isinstance(run, Posterior) else os.fspath(run), run))
    if len(named) < 2:
        raise InputError("a comparison needs two or more runs")
    posteriors = [run if isinstance(run, Posterior) else load(run) for _, run in named]
    first = posteriors[0]
    rows: list[dict[str, object]] = []
    for (name, _), posterior in zip(named, posteriors, strict=True):
        for part, plural in (("mask", "masks"), ("counts", "counts")):
            if _hashes(posterior, part) != _hashes(first, part):
                raise InputError(
                    f"{named[0][0]} and {name} have different {plural}: "
                    "evidences can be compared only on the same data"
                )
        factor = posterior.log_evidence - first.log_evidence
        error = math.hypot(first.log_evidence_error, posterior.log_evidence_error) if rows else 0.0
        is_overstated = bool(rows) and _is_overstated(first, posterior)
        if note := is_overstated and _OVERSTATED.format(name, named[0][0]):
            warn(note, kind=VerdictWarning)
        rows.append(
            {
                "run": name,
                "log_evidence": posterior.log_evidence,
                "log_evidence_error": posterior.log_evidence_error,
                "log_bayes_factor": None if is_overstated else factor,
                "log_bayes_factor_error": None if is_overstated else error,
                "trusted": posterior.is_trusted,
                "background_fits": posterior.background and posterior.background.passed,
                "note": note or None,
            }
        )
    return pl.DataFrame(rows, schema_overrides={"background_fits": pl.Boolean, "note": pl.String})


def _is_overstated(*pair: Posterior) -> bool:
    """A model without sources has its exact evidence, which bounds how often a factor misleads."""
    return all(one.populations for one in pair) and any(one.run.has_linked_pixels for one in pair)


def _hashes(posterior: Posterior, part: str) -> list[str]:
    return sorted(one["hashes"][part] for one in posterior.run.record["bins"])
