"""Writing a run folder. `docs/run-folder.md` describes its format."""

import dataclasses
import os
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from ..errors import InputError
from ..inference.monitor import Monitor, State
from ..likelihood.base import BaseLikelihood
from ..results.posterior import Posterior
from ..results.record import Record
from .encoding import PNG, json_with, read_progress, to_json, to_npz, to_parquet
from .folder import Folder, starts_with
from .loading import (
    CHECKPOINT,
    CORRECTED,
    DRAWS,
    FIELDS,
    FORMAT_VERSION,
    LAWS,
    MAPS,
    SAMPLES,
    SOURCE_TABLES,
    SOURCES,
    SUMMARY,
    UNCORRECTED,
    VERDICT,
    current,
    load,
)

PAGE, FIT_FILE, TRUTH = "report.html", "fit_file.json", "truth.json"
FACTORS, FACTOR_CHECKPOINT = "bayes_factors.json", "bayes_factor_checkpoint.npz"
PAGE_OPENING = (
    '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">\n'
    '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
)
PLOTS = (
    r"(source_counts|cumulative_counts|luminosity_function|flux_fractions|spectra|weights|background"
    r"|(maps|residuals|field|triangle|candidates|without_sources)(_\d+)?)"
)
"""A pattern for the stems of a result's plots."""
DIAGNOSTICS = r"count_histogram(_\d+)?\.png|tail_probabilities(_\d+)?\.(png|parquet)"


class RunFolder(Folder):
    kind, subfolders = "run", (UNCORRECTED, CORRECTED)

    @property
    def is_finished(self) -> bool:
        return self._finished_record() is not None

    @property
    def is_read_only(self) -> bool:
        as_it_acts = os.access in os.supports_effective_ids
        return self.path.exists() and not os.access(self.path, os.W_OK, effective_ids=as_it_acts)

    def stored_record(self) -> Record | None:
        """Of the run that a scan would return or resume."""
        checkpoint = None if self.is_finished else self.read_checkpoint()
        return checkpoint[0] if checkpoint else self._finished_record()

    def holds(self, posterior: Posterior) -> bool:
        """Whether its run is the scan that `posterior` came from."""
        return self.is_finished and np.array_equal(
            load(self.path).uncorrected.run.theta, posterior.uncorrected.run.theta
        )

    def read_checkpoint(self) -> tuple[Record, State] | None:
        found = read_progress(self.path / CHECKPOINT)
        return found and (current(found[0], self.path), found[1])

    def write_checkpoint(self, record: Record, state: State) -> None:
        self.save_progress(CHECKPOINT, to_npz(state, record))

    def refuse_clashes_of(self, record: Record) -> None:
        names = "|".join(map(re.escape, _data_names(record)))
        others = "|".join(
            map(re.escape, (CHECKPOINT, VERDICT, SOURCES, SOURCE_TABLES, UNCORRECTED))
        )
        self.refuse_clashes(f"({UNCORRECTED}/)?({names})|{others}")

    def write(self, posterior: Posterior) -> None:
        """A new fit. Nothing of an earlier one goes until it is on disk, and then all does."""
        self.commit(_files(posterior), lambda _: True)
        self.discard_progress(CHECKPOINT)
        self.discard_progress(FACTOR_CHECKPOINT)

    def current(self, likelihood: BaseLikelihood | None = None) -> Posterior:
        """The run, for a writer that adds to it. An earlier format is migrated first."""
        stored = load(self.path, likelihood)
        self.update(stored, stored)
        return stored

    def update(self, stored: Posterior, posterior: Posterior) -> None:
        """With new draws or a new verdict for the `stored` run. What shows the old ones goes."""
        if posterior.run is not stored.run:
            lasting = f"{FIT_FILE}|{TRUTH}|{DIAGNOSTICS}|{FACTORS}"
            self.commit(_files(posterior), lambda name: not re.fullmatch(lasting, name))
            if posterior.is_exact:
                self.discard_progress(CHECKPOINT)
            return
        if stored.scanned is not None and stored.run.record["format_version"] < 4:
            self._put_correction_on_top(stored)
        if posterior.background is not stored.background and posterior.background is not None:
            files = {VERDICT: to_json(posterior.background.as_record())}
            self.commit(files, lambda name: name == PAGE or name.startswith("background."))

    def add_correction(self, corrected: Posterior) -> None:
        with self.claimed():
            if not self.holds(corrected):
                raise InputError(f"{self.path} holds another run than the one that was corrected")
            stored = load(self.path)
            if stored.is_exact and not corrected.is_exact:
                raise InputError(f"{self.path} holds an exact fit, which is better")
            if stored.run.record.get("correction") != corrected.run.record.get("correction"):
                self.update(stored, dataclasses.replace(corrected, background=stored.background))

    def factors(self) -> Record:
        """The exact Bayes factors that it keeps, each by a digest of its two scans."""
        return (json_with(self.path / FACTORS, "factors") or {}).get("factors", {})

    def refuse_clashes_of_factors(self) -> None:
        self.refuse_clashes(f"{FACTORS}|{FACTOR_CHECKPOINT}")

    def monitor_of_factor(self, key: str, progress: bool) -> Monitor:
        record, state = read_progress(self.path / FACTOR_CHECKPOINT) or ({}, None)
        own = {"format_version": FORMAT_VERSION, "factor": key}

        def save(now: State) -> None:
            self.save_progress(FACTOR_CHECKPOINT, to_npz(now, own))

        return Monitor(state if record.get("factor") == key else None, save, None, progress)

    def add_factor(self, key: str, factor: Record) -> None:
        self.commit({FACTORS: to_json({"factors": self.factors() | {key: factor}})})
        self.discard_progress(FACTOR_CHECKPOINT)

    def _put_correction_on_top(self, stored: Posterior) -> None:
        """The migration from format 3. The plots move with their draws."""
        own, plots = self.own(), {}
        for name in (name for name in own if re.fullmatch(rf"{CORRECTED}/.*\.png", name)):
            plots[top := name.partition("/")[2]] = (self.path / name).read_bytes()
            if top in own:
                plots[f"{UNCORRECTED}/{top}"] = (self.path / top).read_bytes()
        self.commit(plots | _files(stored), lambda name: name.startswith(f"{CORRECTED}/"))

    def _finished_record(self, subfolder: str = "") -> Record | None:
        return json_with(self.path / subfolder / SUMMARY, "format_version", "components", "bins")

    def is_progress(self, name: str) -> bool:
        return (
            name in (CHECKPOINT, FACTOR_CHECKPOINT) and read_progress(self.path / name) is not None
        )

    def what_is_left(self) -> str:
        return ". Its last checkpoint is whole." if os.path.exists(self.path / CHECKPOINT) else ""

    def unlisted(self) -> Iterator[str]:
        if (record := self._finished_record()) is None:
            return
        yield from _data_names(record)
        for name, key in ((VERDICT, "verdict"), (FIT_FILE, "text"), (TRUTH, "simulated")):
            yield from [name] if json_with(self.path / name, key) else []
        yield from [PAGE] if starts_with(self.path / PAGE, PAGE_OPENING.encode()) else []
        for name in self.names():
            folder, _, last = name.rpartition("/")
            # An overwritten run of format 3 left its correction's files there, but for the summary.
            is_data = last in (SAMPLES, DRAWS, MAPS, LAWS, FIELDS, SUMMARY)
            if is_data and folder and starts_with(self.path / folder / DRAWS, b"PAR1"):
                yield name
            # Only a command draws these, and it always draws the flux fractions.
            is_drawn = (self.path / folder / "flux_fractions.png").exists()
            is_plot = is_drawn and re.fullmatch(rf"{PLOTS}\.png", last)
            if is_plot or re.fullmatch(rf"background\.png|{DIAGNOSTICS}", name):
                opening = PNG if name.endswith(".png") else b"PAR1"
                yield from [name] if starts_with(self.path / name, opening) else []


def _data_names(record: Record) -> list[str]:
    has_tables = any(each.get("is_tabulated") for each in record["components"])
    optional = [LAWS] * has_tables + [FIELDS] * bool(record.get("fields"))
    optional += [SOURCES, SOURCE_TABLES] * ("exact" in record)
    return [SAMPLES, DRAWS, MAPS, *optional, SUMMARY]


def _files(posterior: Posterior) -> dict[str, bytes]:
    """The summary is the last."""
    files: dict[str, bytes] = {}
    if posterior.scanned is not None:
        own = _data_files(posterior.uncorrected)
        files |= {f"{UNCORRECTED}/{name}": data for name, data in own.items()}
    if posterior.background is not None:
        files[VERDICT] = to_json(posterior.background.as_record())
    return files | _data_files(posterior)


def _data_files(posterior: Posterior) -> dict[str, bytes]:
    run = posterior.run
    columns = {"weight": run.weights, "log_likelihood": run.log_like, **run.statistics}
    for prefix, matrix in (("theta", run.theta), ("value", run.values)):
        columns |= {f"{prefix}_{i}": column for i, column in enumerate(matrix.T)}
    frames = {SAMPLES: posterior.samples, DRAWS: pl.DataFrame(columns), MAPS: run.maps}
    frames |= {} if run.sources is None else {SOURCES: run.sources}
    tables = {LAWS: run.law_tables, FIELDS: run.field_tables, SOURCE_TABLES: run.source_tables}
    added = {"format_version": FORMAT_VERSION, "summary": posterior.summary().to_dicts()}
    return (
        {name: to_parquet(frame) for name, frame in frames.items()}
        | {name: to_npz(arrays) for name, arrays in tables.items() if arrays}
        | {SUMMARY: to_json(run.record | added)}
    )
