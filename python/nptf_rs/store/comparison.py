"""Bayes factors between scans of the same data."""

import math
import os
from collections.abc import Mapping

import polars as pl

from ..errors import InputError
from ..results.posterior import Posterior
from ..runtime.forks import check_polars_works
from .run_folder import load

Run = Posterior | str | os.PathLike[str]


def compare(*runs: Run | Mapping[str, Run]) -> pl.DataFrame:
    """The ln Bayes factor of each run over the first, with its error.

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
        error = math.hypot(first.log_evidence_error, posterior.log_evidence_error)
        rows.append(
            {
                "run": name,
                "log_evidence": posterior.log_evidence,
                "log_evidence_error": posterior.log_evidence_error,
                "log_bayes_factor": posterior.log_evidence - first.log_evidence,
                "log_bayes_factor_error": error if rows else 0.0,
                "trusted": posterior.is_trusted,
            }
        )
    return pl.DataFrame(rows)


def _hashes(posterior: Posterior, part: str) -> list[str]:
    return sorted(one["hashes"][part] for one in posterior.run.record["bins"])
