"""Work on many simulated skies, shared among threads and MPI ranks, and kept as it goes.

A sky's row depends only on the seed and its number, so neither sharing nor resuming changes it.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arguments.values import Floats, whole_number
from ..errors import ChangedInputsError, RunError
from ..inference.monitor import Monitor, on_stop_signals, raise_now
from ..inference.team import Team
from ..likelihood.base import BaseLikelihood
from ..results.record import Record, describe_fit, differences, identity
from ..results.sameness import Roughly
from ..store.study_folder import StudyFolder
from .skies import on_threads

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
        *,
        overwrite: bool,
        progress: bool,
        mpi: bool,
    ) -> Floats:
        """A row for each sky. Under an MPI launcher every rank calls this, and all get them."""
        from threadpoolctl import threadpool_limits

        skies, team = whole_number(skies, "skies", 1, _MAX_SKIES), Team(self, mpi=mpi)
        fits = [describe_fit(fit) for fit in self.fits]
        record = {"kind": self.kind, "settings": self.settings, "fits": fits}
        self.threads = self.fits[0].threads
        if team.size > 1:
            own = [skies, Roughly(self.settings), *map(identity, fits)]
            if any(other != own for other in team.everyone(own)):
                raise RunError("the MPI ranks have different maps, models or settings")
            fair = team.fair_threads()
            self.threads = self.fits[0].chosen_threads or fair

        def lead() -> Floats:
            if out is None:
                return self._fill(team, {}, skies, progress, lambda rows: None)
            with (folder := StudyFolder(out)).claimed():
                rows = {} if overwrite else _restored(folder, record)
                return self._fill(team, rows, skies, progress, lambda now: folder.save(record, now))

        with (
            threadpool_limits(1, "blas"),
            on_stop_signals(raise_now) if team.size > 1 else contextlib.nullcontext(),
        ):
            return team.lead(lead)

    def _fill(
        self,
        team: Team,
        rows: dict[int, Floats],
        skies: int,
        progress: bool,
        save: Callable[[dict[int, Floats]], None],
    ) -> Floats:
        started = time.monotonic()
        with Monitor(progress=progress).bar(self.kind) as show:
            while missing := [number for number in range(skies) if number not in rows]:
                show(1 - len(missing) / skies, f"{skies - len(missing):,} of {skies:,} skies")
                seconds = np.clip(
                    0.1 * (time.monotonic() - started), _SHORTEST_ROUND, _LONGEST_ROUND
                )
                shares = [(missing[rank :: team.size], seconds) for rank in range(team.size)]
                for done in team.map(_round, shares):
                    rows |= done
                save(rows)
            show(1.0, f"{skies:,} skies")
        return np.array([rows[number] for number in range(skies)])


def _round(team: Team, numbers: list[int], seconds: float) -> dict[int, Floats]:
    study: Study = team.target  # type: ignore[assignment]
    return on_threads(
        lambda n: study.row(n, study.stop), numbers, study.threads, seconds, study.stop
    )


def _restored(folder: StudyFolder, record: Record) -> dict[int, Floats]:
    if (stored := folder.restore()) is None:
        return {}
    earlier, rows = stored
    changes = ["the kind of study"]
    if earlier["kind"] == record["kind"]:
        old, new = earlier["settings"], record["settings"]
        changes = [key for key in {**old, **new} if Roughly(old.get(key)) != Roughly(new.get(key))]
        for pair in zip(earlier["fits"], record["fits"], strict=True):
            changes += differences(*pair)
    if listed := ", ".join(dict.fromkeys(changes)):
        raise ChangedInputsError(
            f"{folder.path} holds a study whose inputs differ: {listed}. "
            "Choose another folder, or overwrite it (--overwrite, or overwrite=True)."
        )
    return rows
