"""Work on many simulated skies, shared among threads and MPI ranks, and kept as it goes.

A sky's row depends only on the seed and its number, so neither sharing nor resuming changes it.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import polars as pl

from ..arguments.values import Floats, whole_number
from ..errors import ChangedInputsError, InputError, RunError
from ..inference.monitor import Monitor, on_stop_signals, raise_now
from ..inference.ranks import Ranks
from ..likelihood.base import BaseLikelihood
from ..results.record import Record, as_recorded, continuing, describe_fit, differences, identity
from ..results.sameness import Roughly
from ..store.study_folder import NEXT_ROWS, Rows, StudyFolder
from .sharing import on_threads

T = TypeVar("T")

# The ranks meet, and the rows are saved, after a tenth of the time so far within these seconds.
_SHORTEST_ROUND, _LONGEST_ROUND = 2.0, 60.0
_MAX_SKIES = 1_000_000


@dataclass
class Study:
    """`row` gives that of one sky. It may give up, by any error, once `stop` is set."""

    kind: str
    fits: Sequence[BaseLikelihood]
    settings: Record
    row: Callable[[int, threading.Event], Floats]
    threads: int = 1
    stop: threading.Event = field(default_factory=threading.Event)

    def run(
        self,
        skies: int,
        out: str | os.PathLike[str] | None,
        conclude: Callable[[Floats], tuple[T, pl.DataFrame]],
        *,
        overwrite: bool,
        progress: bool,
        mpi: bool,
    ) -> T:
        """`conclude` takes a row for each sky, and gives the result and the table to store.

        Under an MPI launcher every rank calls this, and all get the result.
        """
        from threadpoolctl import threadpool_limits

        skies, ranks = whole_number(skies, "skies", 1, _MAX_SKIES), Ranks(self, mpi=mpi)
        fits = [describe_fit(fit) for fit in self.fits]
        record = {"kind": self.kind, "settings": self.settings, "fits": fits}
        self.threads = self.fits[0].threads
        if ranks.size > 1:
            own = [skies, Roughly(self.settings), *map(identity, fits)]
            if any(other != own for other in ranks.everyone(own)):
                raise RunError("the MPI ranks have different maps, models or settings")
            fair = ranks.fair_threads()
            self.threads = self.fits[0].chosen_threads or fair

        def finished(rows: Rows, save: Callable[[Rows], None]) -> tuple[T, pl.DataFrame]:
            return conclude(self._fill(ranks, rows, skies, progress, save))

        def lead() -> T:
            if out is None:
                return finished({}, lambda _: None)[0]
            with StudyFolder.of(out).claimed() as folder:
                folder.refuse_own_clashes()
                own, rows = _restored(folder, record, overwrite)
                result, table = finished(rows, lambda now: folder.save(own, now))
                folder.finish(own, rows, table)
                if folder.extras:
                    folder.extras.add(folder, result)
                return result

        with (
            threadpool_limits(1, "blas"),
            on_stop_signals(raise_now) if ranks.size > 1 else contextlib.nullcontext(),
        ):
            return ranks.lead(lead)

    def _fill(
        self,
        ranks: Ranks,
        rows: Rows,
        skies: int,
        progress: bool,
        save: Callable[[Rows], None],
    ) -> Floats:
        started = time.monotonic()
        with Monitor(progress=progress).bar(self.kind) as show:
            while missing := [number for number in range(skies) if number not in rows]:
                show(1 - len(missing) / skies, f"{skies - len(missing):,} of {skies:,} skies")
                seconds = np.clip(
                    0.1 * (time.monotonic() - started), _SHORTEST_ROUND, _LONGEST_ROUND
                )
                shares = [(missing[rank :: ranks.size], seconds) for rank in range(ranks.size)]
                for done in ranks.map(_round, shares):
                    rows |= done
                save(rows)
            show(1.0, f"{skies:,} skies")
        return np.array([rows[number] for number in range(skies)])


def as_stored(
    fits: Sequence[BaseLikelihood], out: str | os.PathLike[str] | None, overwrite: bool
) -> list[BaseLikelihood]:
    """As a study in `out` has them. See `as_recorded`."""
    stored = None if out is None or overwrite else StudyFolder(out).restore()
    for fit in (fit for fit in fits if not isinstance(fit, BaseLikelihood)):
        raise InputError(f"expected a likelihood, not {type(fit).__name__}")
    return [as_recorded(fit, stored and stored[0]["fits"][0]) for fit in fits]


def _round(ranks: Ranks, numbers: list[int], seconds: float) -> Rows:
    study: Study = ranks.target  # type: ignore[assignment]

    def row(number: int) -> Floats:
        try:
            return study.row(number, study.stop)
        except InputError as error:
            # To leave it out would bias the others.
            raise InputError(f"simulated sky {number} could not be fitted: {error}") from None

    return on_threads(row, numbers, study.threads, seconds, study.stop)


def _restored(folder: StudyFolder, record: Record, overwrite: bool) -> tuple[Record, Rows]:
    """The skies of an unfinished successor serve an overwrite too, as a run's checkpoint does."""
    rows: Rows = {}
    if not overwrite and (stored := folder.restore()):
        if listed := ", ".join(_changes(stored[0], record)):
            raise ChangedInputsError(
                f"{folder.path} holds a study whose inputs differ: {listed}. "
                "Choose another folder, or overwrite it (--overwrite, or overwrite=True)."
            )
        pairs, rows = zip(record["fits"], stored[0]["fits"], strict=True), stored[1]
        record = record | {"fits": [continuing(*pair) for pair in pairs]}
    if (successor := folder.restore(NEXT_ROWS)) and not _changes(successor[0], record):
        rows |= successor[1]
    return record, rows


def _changes(earlier: Record, record: Record) -> list[str]:
    if earlier["kind"] != record["kind"]:
        return ["the kind of study"]
    old, new = earlier["settings"], record["settings"]
    changes = [key for key in {**old, **new} if Roughly(old.get(key)) != Roughly(new.get(key))]
    for pair in zip(earlier["fits"], record["fits"], strict=True):
        changes += differences(*pair)
    return list(dict.fromkeys(changes))
