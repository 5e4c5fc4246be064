"""A scan from start to finish: the sampler, its checks, the ranks and the run folder."""

import contextlib
import dataclasses
import importlib.metadata
import os
import platform
import secrets
from collections.abc import Callable
from typing import Any

from .arguments.messages import warn
from .arguments.values import number, whole_number
from .errors import ChangedInputsError, InputError, RunError, VerdictWarning
from .inference import methods
from .inference.monitor import Monitor, State, on_stop_signals, raise_now
from .inference.ranks import Ranks
from .inference.settings import Settings
from .likelihood.base import BaseLikelihood
from .likelihood.sharpness import refuse_sharp_maps
from .results.collect import collect
from .results.posterior import Posterior, scan_of
from .results.record import Record, as_recorded, continuing, describe_fit, differences, identity
from .runtime.launcher import alone_unless_mpi
from .store.loading import FORMAT_VERSION, load
from .store.run_folder import RunFolder

Complete = Callable[[Posterior, Monitor, Ranks], Posterior]
"""Gives a posterior the checks that it lacks, or makes it exact."""


@alone_unless_mpi
def scan(
    likelihood: BaseLikelihood,
    out: str | os.PathLike[str] | None,
    complete: Complete,
    *,
    seed: int | None = None,
    overwrite: bool = False,
    resume: bool = True,
    checkpoint_seconds: float | None = None,
    progress: bool = True,
    mpi: bool = True,
    **settings: Any,
) -> Posterior:
    """The arguments are those of `sample`. One lock covers all that is done in `out`."""
    from threadpoolctl import threadpool_limits

    folder = None if out is None else RunFolder.of(out)
    if folder is not None and not overwrite and isinstance(likelihood, BaseLikelihood):
        likelihood = as_recorded(likelihood, folder.stored_record())
    ranks = Ranks(likelihood, mpi=mpi)
    settings["sampler_options"] = dict(settings.get("sampler_options") or {})
    given = Settings(**settings)
    if checkpoint_seconds is not None:
        checkpoint_seconds = number(checkpoint_seconds, "checkpoint_seconds", unit="s")
    seed = None if seed is None else whole_number(seed, "seed")
    own = _Scan(ranks, likelihood, given, seed, progress, complete)

    def task() -> Posterior:
        if folder is None:
            posterior = own.run(Monitor(progress=progress))
        else:
            posterior = own.run_in(folder, overwrite, resume, checkpoint_seconds)
        # The other ranks have their own, which may not pickle.
        return dataclasses.replace(posterior, likelihood=None)

    catches_signals = out is not None or ranks.size > 1
    # Idle BLAS threads spin, and would take the cores from the likelihood.
    with (
        threadpool_limits(1, "blas"),
        on_stop_signals(raise_now) if catches_signals else contextlib.nullcontext(),
    ):
        posterior = ranks.lead(task)
    for remark in _misgivings(posterior, own.settings.refine) if ranks.rank == 0 else ():
        warn(remark, every_rank=True, kind=VerdictWarning)
    return dataclasses.replace(posterior, likelihood=likelihood)


def _misgivings(posterior: Posterior, is_refined: bool) -> list[str]:
    scanned, background = (
        posterior if posterior.is_exact else scan_of(posterior),
        posterior.background,
    )
    is_doubtful = not scanned.is_trusted and (
        is_refined or posterior.is_exact or scanned.run.record.get("caution")
    )
    remarks = [*(scanned.notes[:1] if is_doubtful else []), *posterior.notes[len(scanned.notes) :]]
    return remarks + ([background.verdict] if background and not background.passed else [])


class _Scan:
    def __init__(
        self,
        ranks: Ranks,
        likelihood: BaseLikelihood,
        given: Settings,
        seed: int | None,
        progress: bool,
        complete: Complete,
    ) -> None:
        self.ranks, self.likelihood, self.progress = ranks, likelihood, progress
        self.given, self.settings = given, given.checked(likelihood)
        self.asked_seed, self.complete = seed, complete
        self.record: Record = {
            "format_version": FORMAT_VERSION,
            "seed": secrets.randbits(31) if seed is None else seed,
            "settings": self.settings.as_record(),
            "resumed_at_calls": [],
            **describe_fit(likelihood),
        }
        if ranks.size > 1:
            identities = ranks.everyone(identity(self.record))
            if any(other != identities[0] for other in identities):
                raise RunError(
                    "the MPI ranks have different maps, models or settings. "
                    "For separate scans, pass mpi=False"
                )
            threads = ranks.fair_threads()
            ranks.target = likelihood.with_threads(likelihood.chosen_threads or threads)

    def say(self, remark: str) -> None:
        Monitor(progress=self.progress).say(remark)

    def changes_from(self, record: Record) -> list[str]:
        """If there are none but for a sampler or live points that were left open, the stored ones
        are taken."""
        settings, stored = self.settings, record["settings"]
        left_open = {
            key: stored[key]
            for key in ("sampler", "live_points")
            if getattr(self.given, key) is None
        }
        is_open = any(getattr(settings, key) != value for key, value in left_open.items())
        if is_open and self.given.sampler in (None, stored["sampler"]):
            with contextlib.suppress(InputError):
                settings = dataclasses.replace(self.given, **left_open).checked(self.likelihood)
        own = self.record | {"settings": settings.as_record()}
        changes = differences(record, own) + (
            [] if self.asked_seed in (None, record["seed"]) else ["seed"]
        )
        if not changes:
            self.settings, self.record = settings, continuing(own, record)
        return changes

    def run_in(
        self, folder: RunFolder, overwrite: bool, resume: bool, interval: float | None
    ) -> Posterior:
        needs_no_lock = folder.is_read_only and folder.is_finished and not overwrite
        with contextlib.nullcontext() if needs_no_lock else folder.claimed():
            if folder.is_finished and not overwrite:
                posterior = self.reopen(folder, resume, interval)
            else:
                posterior = self.run_anew(folder, overwrite, resume, interval)
            posterior = dataclasses.replace(posterior, folder=folder.path.absolute())
            if folder.extras:
                folder.extras.add(folder, posterior)
            return posterior

    def reopen(self, folder: RunFolder, resume: bool, interval: float | None) -> Posterior:
        try:
            stored = load(folder.path)
        except InputError as error:
            raise RunError(f"{error}. Delete it, or choose another folder.") from None
        self.refuse_changes(folder, "a finished", self.changes_from(stored.run.record))
        if folder.is_claimed and folder.extras:
            folder.refuse_clashes_of(self.record)
        self.say(f"{folder.path} already holds this run, finished. Overwrite it to run again.")
        monitor = Monitor(progress=self.progress)
        if folder.is_claimed:
            # An exact fit that starts from this run has the checkpoint to itself.
            record, state = folder.read_checkpoint() or ({}, None)
            self.record["seed"] = stored.seed
            is_own = (
                resume
                and record.get("seed") == stored.seed
                and not differences(record, self.record)
            )
            monitor = self.monitor_in(folder, state if is_own else None, interval)
        with monitor.saving_on_failure():
            posterior = dataclasses.replace(stored, likelihood=self.likelihood)
            posterior = self.complete(posterior, monitor, self.ranks)
            if folder.is_claimed:
                folder.update(stored, posterior)
        return posterior

    def monitor_in(self, folder: RunFolder, state: State | None, interval: float | None) -> Monitor:
        return Monitor(
            state, lambda now: folder.write_checkpoint(self.record, now), interval, self.progress
        )

    def run_anew(
        self, folder: RunFolder, overwrite: bool, resume: bool, interval: float | None
    ) -> Posterior:
        folder.refuse_clashes_of(self.record)
        monitor = self.monitor_in(folder, self.restore(folder, overwrite, resume), interval)
        with monitor.saving_on_failure():
            posterior = self.run(monitor)
            folder.write(posterior)
        return posterior

    def restore(self, folder: RunFolder, overwrite: bool, resume: bool) -> State | None:
        checkpoint = folder.read_checkpoint()
        if checkpoint is None:
            return None
        record, state = checkpoint
        changes = self.changes_from(record)
        if not overwrite:
            self.refuse_changes(folder, "an unfinished", changes)
        if changes or not resume:
            return None
        calls = sum(int(value) for key, value in state.items() if key.endswith("calls"))
        self.record |= {
            "seed": record["seed"],
            "resumed_at_calls": [*record["resumed_at_calls"], calls],
        }
        self.say(f"resuming from the checkpoint in {folder.path}, after {calls:,} calls")
        return state

    @staticmethod
    def refuse_changes(folder: RunFolder, kind: str, changes: list[str]) -> None:
        if changes:
            raise ChangedInputsError(
                f"{folder.path} holds {kind} run whose inputs differ: {', '.join(changes)}. "
                "Choose another folder, or overwrite it (--overwrite, or overwrite=True)."
            )

    def run(self, monitor: Monitor) -> Posterior:
        refuse_sharp_maps(self.likelihood.maps)
        name, ndim = self.settings.sampler, self.likelihood.space.named
        self.say(f"Sampling {ndim} parameter{'s' * (ndim != 1)} with {name}.")
        for field in self.likelihood.space.fields:
            self.say(f"The field {field.name} adds {field.describe()}.")
        outcome = methods.run(
            self.likelihood, self.ranks, monitor, self.settings, self.record["seed"]
        )
        record = {
            "format_version": FORMAT_VERSION,
            **outcome.report,
            "ranks": self.ranks.size,
            "versions": _versions(),
            **self.record,
        }
        # The checks may take as long as the scan, which a kill during them must not undo.
        monitor.flush()
        scanned = Posterior(collect(self.likelihood, record, outcome), self.likelihood)
        return self.complete(scanned, monitor, self.ranks)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("nptf-rs", "numpy", "scipy", "dynesty", "pymultinest", "healpy", "mpi4py"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
