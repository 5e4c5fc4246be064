"""The run folder. `docs/run-folder.md` describes its format. Nothing in it is a pickle."""

import contextlib
import dataclasses
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError, RunError
from ..inference.monitor import State
from ..likelihood.base import BaseLikelihood, rebuilt
from ..results.posterior import Posterior
from ..results.record import Record, describe_fit, differences, field_sizes
from ..results.run_data import STATISTICS, RunData
from ..runtime.files import PARTIAL_SUFFIX, as_path, make_folder, write_atomically, write_together
from ..runtime.forks import check_polars_works
from .lock import FolderLock

FORMAT_VERSION = 3
SUMMARY, CHECKPOINT = "summary.json", "checkpoint.npz"
SAMPLES, DRAWS, MAPS = "samples.parquet", "draws.parquet", "maps.parquet"
LAWS, FIELDS = "laws.npz", "fields.npz"
CORRECTED, VERDICT, PAGE = "corrected", "background.json", "report.html"
FIT_FILE = "fit_file.json"
_DIAGNOSTICS = (
    "background",
    "count_histogram",
    "tail_probabilities",
    "field",
    "residuals",
    "cumulative_counts",
    "luminosity_function",
)
DAMAGE = (OSError, ValueError, EOFError, zipfile.BadZipFile)


def load(
    folder: str | os.PathLike[str],
    likelihood: BaseLikelihood | None = None,
    *,
    corrected: bool = False,
) -> Posterior:
    """Opens a finished run, or the `corrected` posterior that is kept with it.

    The `likelihood` that made it is needed only for other regions or θ, and for checks.

    Args:
        folder: The run's folder.
        likelihood: The one that made it.
        corrected: Whether to open the corrected posterior.
    """
    check_polars_works()
    path = as_path(folder)
    if not (path / SUMMARY).is_file():
        if (path / CHECKPOINT).exists():
            raise InputError(f"the run in {path} has not finished: repeat its command to resume it")
        raise InputError(f"{path} is not a run folder: it has no {SUMMARY}")
    if corrected:
        if not has_correction(path):
            raise InputError(f"the run in {path} has not been corrected: see nptf_rs.correct")
        return dataclasses.replace(load(path / CORRECTED, likelihood), folder=path.absolute())
    try:
        record = _current(json.loads((path / SUMMARY).read_bytes()), path)
        # From bytes, since Polars would take * or [ in a path for a pattern.
        draws, maps = (
            pl.read_parquet(io.BytesIO((path / name).read_bytes())) for name in (DRAWS, MAPS)
        )
        ndim = len(record["parameters"]) + sum(field_sizes(record).values())
        theta = draws.select(f"theta_{i}" for i in range(ndim))
        width = max(
            max([each["columns"][1] - 1, *each["extra_columns"].values()]) + 1
            for each in record["components"]
        )
        values = draws.select(f"value_{i}" for i in range(width)).to_numpy()
        weights, log_like = draws["weight"].to_numpy(), draws["log_likelihood"].to_numpy()
        has_tables = any(each["is_tabulated"] for each in record["components"])
        tables = read_arrays(path / LAWS) if has_tables else {}
        fields = read_arrays(path / FIELDS) if record["fields"] else {}
        more = {name: draws[name].to_numpy() for name in STATISTICS if name in draws.columns}
        run = RunData(
            record, theta.to_numpy(), weights, log_like, values, maps, tables, fields, more
        )
    except InputError:
        raise
    except (*DAMAGE, LookupError, TypeError, pl.exceptions.PolarsError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"the run in {path} is damaged or incomplete: {cause}") from None
    if likelihood is not None:
        sizes = field_sizes(record)
        # A likelihood that was first made for other counts may have chosen other sizes.
        if likelihood.field_sizes != sizes and likelihood.field_sizes.keys() == sizes.keys():
            likelihood = rebuilt(likelihood, field_sizes=sizes)
        changed = differences(record | {"settings": {}}, describe_fit(likelihood))
        if changed:
            raise InputError(
                f"the run in {path} is of another fit. These differ: {', '.join(changed)}"
            )
        if "log_prior" not in run.statistics:
            run.statistics["log_prior"] = likelihood.log_prior(run.theta)
    return Posterior(run, likelihood, path.absolute())


def has_correction(folder: Path) -> bool:
    return (folder / CORRECTED / SUMMARY).is_file()


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
        return dict(file)


def packed(arrays: dict[str, Any]) -> bytes:
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def _current(record: Record, path: Path) -> Record:
    """A record of any earlier format, with what this one adds."""
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {record['format_version']}, and this nptf-rs reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )
    if record["format_version"] == 1:
        added = {"extra_columns": {}, "is_tabulated": False}
        record |= {"mixtures": [], "components": [each | added for each in record["components"]]}
    return {"fields": []} | record


def to_json(record: Record) -> bytes:
    """Strict JSON, in which a value that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return (json.dumps(strict(record), indent=2, allow_nan=False) + "\n").encode()


class Folder:
    """A folder that a scan or a study is writing to."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = as_path(path)
        self._lock: FolderLock | None = None

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Makes sure that the folder can be written, and that no other scan is writing it."""
        lock = FolderLock(self.path)
        try:
            with self.writing():
                make_folder(self.path)
                lock.acquire()
                self._lock = lock
                write_atomically(self.path / f".probe{PARTIAL_SUFFIX}", b"probe")
                for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
                    leftover.unlink()
            yield
        finally:
            self._lock = None
            lock.release()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            if self._lock is not None:
                self._lock.check()
            yield
        except OSError as error:
            kept = (
                ". Its last checkpoint is whole." if os.path.exists(self.path / CHECKPOINT) else ""
            )
            raise RunError(
                f"cannot write to {self.path}: {error.strerror or error}{kept}"
            ) from None


class RunFolder(Folder):
    @property
    def is_finished(self) -> bool:
        return (self.path / SUMMARY).exists()

    @property
    def is_read_only(self) -> bool:
        as_it_acts = os.access in os.supports_effective_ids
        return self.path.exists() and not os.access(self.path, os.W_OK, effective_ids=as_it_acts)

    def read_checkpoint(self) -> tuple[Record, State] | None:
        if not (self.path / CHECKPOINT).exists():
            return None
        try:
            state = read_arrays(self.path / CHECKPOINT)
            record = json.loads(state.pop("record").tobytes())
        except (*DAMAGE, KeyError) as error:
            raise RunError(
                f"{self.path / CHECKPOINT} is damaged ({error}): overwrite the run to start again"
            ) from None
        return _current(record, self.path), state

    def write_checkpoint(self, record: Record, state: State) -> None:
        data = packed({"record": np.frombuffer(to_json(record), dtype=np.uint8), **state})
        with self.writing():
            write_atomically(self.path / CHECKPOINT, data)

    def write(self, posterior: Posterior) -> None:
        """Replaces any earlier results, but only once the new ones are on disk."""
        run = posterior.run
        columns = {"weight": run.weights, "log_likelihood": run.log_like, **run.statistics}
        for prefix, matrix in (("theta", run.theta), ("value", run.values)):
            columns |= {f"{prefix}_{i}": column for i, column in enumerate(matrix.T)}
        files = {}
        for name, frame in {
            SAMPLES: posterior.samples,
            DRAWS: pl.DataFrame(columns),
            MAPS: run.maps,
        }.items():
            buffer = io.BytesIO()
            frame.write_parquet(buffer)
            files[self.path / name] = buffer.getvalue()
        optional = {self.path / LAWS: run.law_tables, self.path / FIELDS: run.field_tables}
        files |= {path: packed(tables) for path, tables in optional.items() if tables}
        files[self.path / SUMMARY] = to_json(
            run.record | {"summary": posterior.summary().to_dicts()}
        )
        with self.writing():
            # What was found of the earlier results must not pass for these.
            outdated = [
                self.path / name for name in (f"{CORRECTED}/{SUMMARY}", VERDICT, PAGE, FIT_FILE)
            ]
            outdated += (path for stem in _DIAGNOSTICS for path in self.path.glob(f"{stem}*.png"))
            write_together(files, outdated)
            for path in optional.keys() - files.keys():
                path.unlink(missing_ok=True)
            (self.path / CHECKPOINT).unlink(missing_ok=True)

    def add_correction(self, scanned: Posterior, corrected: Posterior) -> None:
        if not np.array_equal(load(self.path).run.theta, scanned.run.theta):
            raise InputError(f"{self.path} holds another run than the one that was corrected")
        with (inner := RunFolder(self.path / CORRECTED)).claimed():
            inner.write(corrected)
