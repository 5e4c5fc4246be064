"""Opening a finished run, of any format. `docs/run-folder.md` describes them."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import polars as pl

from ..errors import InputError
from ..likelihood.base import BaseLikelihood, rebuilt
from ..results.background import BackgroundTest
from ..results.posterior import Posterior
from ..results.record import Record, as_recorded, describe_fit, differences, field_sizes
from ..results.run_data import STATISTICS, RunData
from ..runtime.files import as_path
from ..runtime.forks import check_polars_works
from .encoding import DAMAGE, read_npz, read_parquet

FORMAT_VERSION = 4
SUMMARY, CHECKPOINT, VERDICT = "summary.json", "checkpoint.npz", "background.json"
SAMPLES, DRAWS, MAPS = "samples.parquet", "draws.parquet", "maps.parquet"
LAWS, FIELDS, SOURCES = "laws.npz", "fields.npz", "sources.parquet"
SOURCE_TABLES = "sources.npz"
UNCORRECTED = "uncorrected"
CORRECTED = "corrected"
"""Up to format 3 the scan is on top, and this subfolder holds its correction."""


def load(
    folder: str | os.PathLike[str],
    likelihood: BaseLikelihood | None = None,
    *,
    corrected: bool | None = None,
) -> Posterior:
    """Opens a finished run, with its correction and its background's verdict if it has them.

    The `likelihood` that made it is needed only for other regions or θ, and for checks.

    Args:
        folder: The run's folder.
        likelihood: The one that made it.
        corrected: With True, a run that lacks a correction is an error. False gives `.uncorrected`.
    """
    check_polars_works()
    path = as_path(folder)
    if not (path / SUMMARY).is_file():
        if (path / CHECKPOINT).exists() or any(path.glob(".nptf-rs-run.json")):
            raise InputError(f"the run in {path} has not finished: repeat its command to resume it")
        raise InputError(f"{path} is not a run folder: it has no {SUMMARY}")
    runs = [_read_run(path)]
    if runs[0].record["format_version"] < 4 and (path / CORRECTED / SUMMARY).is_file():
        runs.insert(0, _read_run(path / CORRECTED))
    elif runs[0].record["format_version"] >= 4 and (path / UNCORRECTED / SUMMARY).is_file():
        runs += (
            [_read_run(path / UNCORRECTED)]
            if {"correction", "exact"} & runs[0].record.keys()
            else []
        )
    if likelihood is not None:
        likelihood = matched(likelihood, runs[0].record, path)
        for run in (run for run in runs if "log_prior" not in run.statistics):
            run.statistics["log_prior"] = likelihood.log_prior(run.theta)
    posterior = Posterior(runs[0], likelihood, path.absolute(), _read_verdict(path / VERDICT))
    posterior = dataclasses.replace(posterior, scanned=runs[1] if runs[1:] else None)
    if corrected and not posterior.is_corrected:
        raise InputError(f"the run in {path} has not been corrected: see nptf_rs.correct")
    return posterior if corrected is None or corrected else posterior.uncorrected


def current(record: Record, path: Path) -> Record:
    """A record of any earlier format, with what this one adds."""
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {record['format_version']}, and this nptf-rs reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )
    if record["format_version"] == 1:
        added = {"extra_columns": {}, "is_tabulated": False}
        record |= {"mixtures": [], "components": [each | added for each in record["components"]]}
    for one in record.get("bins", ()) if record["format_version"] < 4 else ():
        paths = {role: text.split(", ") for role, text in one.get("files", {}).items()}
        one["files"] = {role: ", ".join(map(os.path.basename, own)) for role, own in paths.items()}
    return {"fields": [], "warnings": []} | record


def _read_run(path: Path) -> RunData:
    try:
        record = current(json.loads((path / SUMMARY).read_bytes()), path)
        draws, maps = read_parquet(path / DRAWS), read_parquet(path / MAPS)
        ndim = len(record["parameters"]) + sum(field_sizes(record).values())
        theta = draws.select(f"theta_{i}" for i in range(ndim))
        width = max(
            max([each["columns"][1] - 1, *each["extra_columns"].values()]) + 1
            for each in record["components"]
        )
        values = draws.select(f"value_{i}" for i in range(width)).to_numpy()
        weights, log_like = draws["weight"].to_numpy(), draws["log_likelihood"].to_numpy()
        has_tables = any(each["is_tabulated"] for each in record["components"])
        tables = read_npz(path / LAWS) if has_tables else {}
        fields = read_npz(path / FIELDS) if record["fields"] else {}
        more = {name: draws[name].to_numpy() for name in STATISTICS if name in draws.columns}
        of_sources: Any = ()
        if "exact" in record:
            of_sources = read_parquet(path / SOURCES), read_npz(path / SOURCE_TABLES)
    except InputError:
        raise
    except (*DAMAGE, pl.exceptions.PolarsError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"the run in {path} is damaged or incomplete: {cause}") from None
    return RunData(
        record, theta.to_numpy(), weights, log_like, values, maps, tables, fields, more, *of_sources
    )


def _read_verdict(path: Path) -> BackgroundTest | None:
    if not path.is_file():
        return None
    try:
        return BackgroundTest.from_record(json.loads(path.read_bytes()))
    except (*DAMAGE, pl.exceptions.PolarsError):
        raise InputError(f"{path} is damaged: delete it, and run diagnose again") from None


def matched(likelihood: BaseLikelihood, record: Record, path: Path) -> BaseLikelihood:
    """The likelihood as the run in `path` had it, or an error if it is of another fit."""
    likelihood, sizes = as_recorded(likelihood, record), field_sizes(record)
    # A likelihood that was first made for other counts may have chosen other sizes.
    if likelihood.field_sizes != sizes and likelihood.field_sizes.keys() == sizes.keys():
        likelihood = rebuilt(likelihood, field_sizes=sizes)
    if changed := differences(record | {"settings": {}}, describe_fit(likelihood)):
        raise InputError(f"the run in {path} is of another fit. These differ: {', '.join(changed)}")
    return likelihood
