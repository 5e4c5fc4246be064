"""The MPI ranks of a scan. Rank 0 leads, and the others do the shares that it hands out."""

import atexit
import collections
import functools
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..arguments.values import Floats
from ..errors import RunError
from ..runtime.hardware import default_threads, requested_threads
from ..runtime.launcher import is_alone, is_launched, launched_size
from .draws import Target, log_like_of_unit

T = TypeVar("T")

# How long a signalled rank leaves the leader to save a checkpoint.
_GRACE_SECONDS = 3.0
# A rank that has waited this long for the others naps between its looks.
_SPIN_SECONDS, _NAP_SECONDS = 0.005, 1e-4
_SEPARATE_SCANS = "For a separate scan in each process, pass --no-mpi or mpi=False"


class RankFailedError(RunError):
    """Another rank has left the job with an error, and reports that itself."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class _Leaving:
    reason: str | None = None
    status: int = 0


class _Job:
    """The ranks' own communicator, and whether they have had their last exchange on it."""

    def __init__(self, world: Any) -> None:
        self.world, self.process_id, self.has_parted = world, os.getpid(), False

    def part(self, leaving: _Leaving) -> list[Any]:
        """This meets the others' own goodbye, or tells one that still expects this rank."""
        if self.has_parted:
            return []
        self.has_parted = True
        return self.world.allgather(leaving)


def _own_job() -> _Job | None:
    job = None if is_alone() else _job()
    # A rank's forked child is not a rank.
    return job if job and job.process_id == os.getpid() else None


@functools.cache
def _job() -> _Job | None:
    """`None` for a lone process."""
    if not is_launched() and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(
            "this was started by an MPI launcher, but mpi4py does not load, so each process would "
            f"run its own copy. Install nptf-rs with its 'mpi' extra "
            f"({str(error).splitlines()[0]}). {_SEPARATE_SCANS}"
        ) from None
    if not MPI.Is_initialized() or MPI.Is_finalized():
        return None
    if MPI.COMM_WORLD.size == 1:
        if (launched_size() or 1) > 1:
            raise RunError(
                "the launcher started several processes, but MPI sees only one: "
                "mpi4py uses another MPI library than this launcher, or srun needs another --mpi "
                f"(see srun --mpi=list). {_SEPARATE_SCANS}"
            )
        return None
    job = _Job(MPI.COMM_WORLD.Dup())

    @atexit.register
    def say_goodbye() -> None:
        if os.getpid() == job.process_id and not MPI.Is_finalized():
            job.part(_Leaving())

    return job


def leave_with_error(reason: str, status: int) -> bool:
    """Tells the other ranks, which then fail too. True on the first rank that has this `reason`."""
    job = _own_job()
    if job is None:
        return True
    leaving = _Leaving(reason, status)
    earlier = job.part(leaving)[: job.world.rank]
    return not any(isinstance(theirs, _Leaving) and theirs == leaving for theirs in earlier)


class Ranks:
    """A lone process is one rank, and loads no MPI library."""

    def __init__(self, target: Any = None, *, mpi: bool = True) -> None:
        self.target: Target = target
        self._job = _own_job() if mpi else None
        self._world: Any = self._job and self._job.world
        self.rank: int = self._world.rank if self._world else 0
        self.size: int = self._world.size if self._world else 1
        self._is_exchanging = False

    def everyone(self, value: T) -> list[T]:
        """Each rank's `value`, on every rank."""
        if self._job is None:
            return [value]
        values = self._world.allgather(value)
        leavers = {rank: one for rank, one in enumerate(values) if isinstance(one, _Leaving)}
        for rank, leaving in leavers.items():
            if leaving.reason is not None:
                self._job.has_parted = True
                raise RankFailedError(f"on MPI rank {rank}: {leaving.reason}", leaving.status)
        for rank in leavers:
            self.abort(RunError(f"MPI rank {rank} has exited, but every rank must make this call"))
        return values

    def fair_threads(self) -> int:
        """This rank's share of the CPUs that it may use. Every rank must call this."""
        from platform import node

        cpus = (
            os.sched_getaffinity(0)
            if hasattr(os, "sched_getaffinity")
            else set(range(os.cpu_count() or 1))
        )
        neighbours = [theirs for host, theirs in self.everyone((node(), cpus)) if host == node()]
        users = collections.Counter(cpu for theirs in neighbours for cpu in theirs)
        share = int(sum(1 / users[cpu] for cpu in cpus) + 1e-9)
        return requested_threads() or max(1, min(share, default_threads()))

    def lead(self, task: Callable[[], T]) -> T:
        """Runs `task` on rank 0 while the others serve it. All get its result, or its error."""
        if self._world is None:
            return task()
        self.everyone(None)
        if self.rank > 0:
            return self._serve()
        try:
            outcome: Any = task()
        except BaseException as error:
            if self._is_exchanging or not isinstance(error, Exception):
                self.abort(error)
            self._finish(_Failure(error))
            raise
        self._finish(outcome)
        return outcome

    def _scatter(self, orders: list[Any] | None) -> Any:
        self._wait_for_all()
        return self._world.scatter(orders)

    def _gather(self, result: Any) -> Any:
        self._wait_for_all()
        return self._world.gather(result)

    def _wait_for_all(self) -> None:
        """Waits in Python. Inside MPI a rank is deaf to SIGTERM, and so could save nothing."""
        meeting, start = self._world.Ibarrier(), time.monotonic()
        while not meeting.Test():
            if time.monotonic() - start > _SPIN_SECONDS:
                time.sleep(_NAP_SECONDS)

    def _finish(self, outcome: Any) -> None:
        self._scatter([None] * self.size)
        self._world.bcast(outcome)

    def _serve(self) -> Any:
        try:
            while (order := self._scatter(None)) is not None:
                self._gather(self._attempt(*order))
            outcome = self._world.bcast(None)
        except BaseException as error:
            self.abort(error)
        if isinstance(outcome, _Failure):
            raise outcome.error
        return outcome

    def _attempt(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> "T | _Failure":
        try:
            return function(self, *arguments)
        except Exception as error:
            error.add_note(f"On MPI rank {self.rank}:\n{traceback.format_exc()}")
            return _Failure(error)

    def map(self, function: Callable[..., T], shares: Sequence[tuple[Any, ...]]) -> list[T]:
        """`function(ranks, *share)` on each rank. For the leader to call, with a share for each."""
        if self._world is None:
            return [function(self, *shares[0])]
        self._is_exchanging = True
        order = self._scatter([(function, share) for share in shares])
        results = self._gather(self._attempt(*order))
        self._is_exchanging = False
        for failure in (result for result in results if isinstance(result, _Failure)):
            raise failure.error
        return results

    def share_out(self, function: Callable[..., T], points: Floats, *common: Any) -> list[T]:
        """`function(ranks, part, *common)` on each rank, for its part of the points."""
        return self.map(function, [(part, *common) for part in np.array_split(points, self.size)])

    def log_like(self, unit: Floats) -> Floats:
        """ln L at points of the unit cube, shared out."""
        return np.concatenate(self.share_out(_log_like, unit))

    def abort(self, error: BaseException) -> NoReturn:
        """Ends every rank: the others may be waiting where no message reaches them."""
        if isinstance(error, Exception):
            traceback.print_exception(error)
        elif self.rank > 0:
            time.sleep(_GRACE_SECONDS)
        sys.stdout.flush()
        sys.stderr.flush()
        code = getattr(error, "code", 130 if isinstance(error, KeyboardInterrupt) else 1)
        from mpi4py import MPI

        MPI.COMM_WORLD.Abort(code if isinstance(code, int) and code else 1)
        raise error


class _Failure:
    def __init__(self, error: BaseException) -> None:
        try:
            self.error = pickle.loads(pickle.dumps(error))
        except Exception:
            self.error = RunError(f"{type(error).__name__}: {error}")


def _log_like(ranks: Ranks, unit: Floats) -> Floats:
    return log_like_of_unit(ranks.target, unit)
