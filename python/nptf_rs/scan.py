"""A scan from start to finish: the sampler, the refinement, the ranks and the run folder."""

import contextlib
import dataclasses
import importlib.metadata
import os
import platform
import secrets
import sys
from collections.abc import Mapping
from typing import Any

from .arguments.messages import warn
from .arguments.values import number, whole_number
from .errors import ChangedInputsError, InputError, RunError
from .inference import methods
from .inference.monitor import Monitor, State, on_stop_signals, raise_now
from .inference.settings import Settings
from .inference.team import Team
from .likelihood.base import BaseLikelihood
from .results.collect import collect
from .results.posterior import Posterior
from .results.record import Record, describe_fit, differences, identity
from .runtime.files import as_path
from .runtime.launcher import alone_unless_mpi
from .store.run_folder import FORMAT_VERSION, RunFolder, load

__all__ = ["sample"]


@alone_unless_mpi
def sample(
    likelihood: BaseLikelihood,
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int | None = None,
    sampler: str | None = None,
    live_points: int | None = None,
    tolerance: float = Settings.tolerance,
    sampler_options: Mapping[str, Any] | None = None,
    refine: bool = True,
    effective_samples: int | None = None,
    max_refinement_calls: int = Settings.max_refinement_calls,
    overwrite: bool = False,
    resume: bool = True,
    checkpoint_seconds: float | None = None,
    progress: bool = True,
    mpi: bool = True,
) -> Posterior:
    """Samples the posterior, weighs its modes, and gives the evidence.

    Under an MPI launcher every rank calls this, the ranks share the work, and all get the result.

    Args:
        out: The run folder. An unfinished run in it is resumed, and a finished one is returned,
            if their inputs and settings are these. If not, that is an error.
        seed: By default a new one, which is stored with the run.
        sampler: "dynesty", "multinest" or "nuts". By default it is that of the run in `out`, or
            else NUTS above 14 parameters or with a field, unless an argument that only the others
            take is given.
        live_points: For a nested sampler: by default 50, or 5 for each parameter if that is more.
            For MultiNest, or without `refine`, 200 or 15 for each.
        tolerance: It stops when its live points could add less than this to ln Z.
        sampler_options: For dynesty `walks` and `queue_size`. For MultiNest, any of
            `pymultinest.run`. For NUTS `chains`, `tune`, `target_accept`, `max_depth` and
            `max_calls`.
        refine: Whether to search for modes and refine a nested sampler's result by importance
            sampling. If so, the refinement's draws become the posterior.
        effective_samples: The goal: by default 2,000 for the refinement, and for NUTS 400 of every
            parameter.
        max_refinement_calls: The refinement's budget, beside the search for modes.
        overwrite: Whether to replace a run in `out`. A finished one stays until the new one is.
        resume: With False, a checkpoint of this same scan is set aside too.
        checkpoint_seconds: By default from 1 at the start to 60 in a long scan.
        progress: Whether to show a progress bar and remarks.
        mpi: With False, each rank runs a scan of its own.
    """
    team = Team(likelihood, mpi=mpi)
    given = Settings(
        sampler,
        live_points,
        tolerance,
        dict(sampler_options or {}),
        refine,
        effective_samples,
        max_refinement_calls,
    )
    if checkpoint_seconds is not None:
        checkpoint_seconds = number(checkpoint_seconds, "checkpoint_seconds", unit="s")
    scan = _Scan(
        team, likelihood, given, None if seed is None else whole_number(seed, "seed"), progress
    )

    def task() -> Posterior:
        if out is None:
            return scan.run(Monitor(progress=progress))
        return scan.run_in(RunFolder(out), overwrite, resume, checkpoint_seconds)

    from threadpoolctl import threadpool_limits

    catches_signals = out is not None or team.size > 1
    # Idle BLAS threads spin, and would take the cores from the likelihood.
    with (
        threadpool_limits(1, "blas"),
        on_stop_signals(raise_now) if catches_signals else contextlib.nullcontext(),
    ):
        posterior = team.lead(task)
    if team.rank == 0 and scan.settings.refine and not posterior.is_trusted:
        warn(posterior.notes[0], every_rank=True)
    folder = None if out is None else as_path(out).absolute()
    return dataclasses.replace(posterior, likelihood=likelihood, folder=folder)


class _Scan:
    def __init__(
        self,
        team: Team,
        likelihood: BaseLikelihood,
        given: Settings,
        seed: int | None,
        progress: bool,
    ) -> None:
        self.team, self.likelihood, self.progress = team, likelihood, progress
        self.given, self.settings = given, given.checked(likelihood)
        self.asked_seed = seed
        self.record: Record = {
            "format_version": FORMAT_VERSION,
            "seed": secrets.randbits(31) if seed is None else seed,
            "settings": self.settings.as_record(),
            "resumed_at_calls": [],
            **describe_fit(likelihood),
        }
        if team.size > 1:
            identities = team.everyone(identity(self.record))
            if any(other != identities[0] for other in identities):
                raise RunError(
                    "the MPI ranks have different maps, models or settings. "
                    "For separate scans, pass mpi=False"
                )
            threads = team.fair_threads()
            team.target = likelihood.with_threads(likelihood.chosen_threads or threads)

    def say(self, remark: str) -> None:
        if self.progress:
            print(remark, file=sys.stderr, flush=True)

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
            self.settings, self.record = settings, own
        return changes

    def run_in(
        self, folder: RunFolder, overwrite: bool, resume: bool, interval: float | None
    ) -> Posterior:
        needs_no_lock = folder.is_read_only and folder.is_finished and not overwrite
        with contextlib.nullcontext() if needs_no_lock else folder.claimed():
            if folder.is_finished and not overwrite:
                try:
                    finished = load(folder.path)
                except InputError as error:
                    raise RunError(f"{error}. Choose another folder, or overwrite it.") from None
                self.refuse_changes(folder, "a finished", self.changes_from(finished.run.record))
                self.say(
                    f"{folder.path} already holds this run, finished. Overwrite it to run again."
                )
                return finished
            state = self.restore(folder, overwrite, resume)
            monitor = Monitor(
                state,
                lambda now: folder.write_checkpoint(self.record, now),
                interval,
                self.progress,
            )
            try:
                posterior = self.run(monitor)
                folder.write(posterior)
            except BaseException:
                with contextlib.suppress(RunError):
                    monitor.flush()
                raise
            return posterior

    def restore(self, folder: RunFolder, overwrite: bool, resume: bool) -> State | None:
        try:
            checkpoint = folder.read_checkpoint()
        except RunError:
            if overwrite:
                return None
            raise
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
        name, ndim = self.settings.sampler, self.likelihood.space.named
        self.say(f"Sampling {ndim} parameter{'s' * (ndim != 1)} with {name}.")
        for field in self.likelihood.space.fields:
            self.say(f"The field {field.name} adds {field.describe()}.")
        outcome = methods.run(
            self.likelihood, self.team, monitor, self.settings, self.record["seed"]
        )
        record = {
            "format_version": FORMAT_VERSION,
            **outcome.report,
            "ranks": self.team.size,
            "versions": _versions(),
            **self.record,
        }
        return Posterior(collect(self.likelihood, record, outcome))


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("nptf-rs", "numpy", "scipy", "dynesty", "pymultinest", "healpy", "mpi4py"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
