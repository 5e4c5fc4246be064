"""What an MPI launcher says about this process, without starting MPI."""

import contextlib
import functools
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

from .processes import look_up

P = ParamSpec("P")
T = TypeVar("T")

# Slurm sets SLURM_NTASKS in the batch script too, where only one copy runs. So its step counts.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
# Only an mpiexec sets these, whereas srun may set PMI_SIZE and PMIX_RANK too.
_SIGNS_OF_MPIEXEC = (
    "OMPI_COMM_WORLD_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_SIZE",
    "PALS_RANKID",
)


class _Choice:
    is_alone = False


def _first_number(names: Sequence[str]) -> int | None:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdecimal()), None)


def _has_prompt() -> bool:
    return bool(sys.flags.inspect) or hasattr(sys, "ps1") or sys.argv == [""]


def _is_from_slurm_shell() -> bool:
    """Whether this was typed into `srun --pty`, whose variables tell of several tasks."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _SIGNS_OF_MPIEXEC):
        return False
    # An srun inside that shell passes the port on, but gives its own tasks no terminal.
    task_id = _first_number(["SLURM_TASK_PID"])
    if task_id == os.getpid():
        return _has_prompt()
    task = None if task_id is None else look_up(task_id)
    return task is None or task.has_terminal


@contextlib.contextmanager
def working_alone() -> Iterator[None]:
    """Makes this process ignore any launcher, and MPI."""
    before, _Choice.is_alone = _Choice.is_alone, True
    try:
        yield
    finally:
        _Choice.is_alone = before


def is_alone() -> bool:
    return _Choice.is_alone


def launched_size() -> int | None:
    return 1 if is_alone() or _is_from_slurm_shell() else _first_number(_SIZES)


def is_launched() -> bool:
    """Whether this may be one of several processes."""
    size = launched_size()
    return (
        size > 1 if size is not None else "PMIX_RANK" in os.environ or "PALS_RANKID" in os.environ
    )


def launched_rank() -> int:
    return (_first_number(_RANKS) or 0) if is_launched() else 0


def is_echo() -> bool:
    """Whether rank 0 will say all that this process would. Slurm's tasks alone may be separate."""
    is_mpi = "mpi4py.MPI" in sys.modules or _first_number(_RANKS[:-1]) is not None
    return is_mpi and launched_rank() > 0


def alone_unless_mpi(function: Callable[P, T]) -> Callable[P, T]:
    """With `mpi=False` each process does its own work, and so gives its own warnings."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with contextlib.nullcontext() if options.get("mpi", True) else working_alone():
            return function(*arguments, **options)

    return wrapped


def end_the_job() -> None:
    """After a plain exit, MPICH would leave the other ranks waiting. It does notice a kill."""
    sys.stdout.flush()
    sys.stderr.flush()
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def end_the_job_on_errors() -> None:
    """For a process that is ours: an uncaught exception kills it, and so the launcher's job."""
    usual_hook = sys.excepthook

    def hook(*details: Any) -> None:
        usual_hook(*details)
        if is_launched():
            end_the_job()

    sys.excepthook = hook
