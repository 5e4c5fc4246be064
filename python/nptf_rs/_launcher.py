"""What an MPI launcher says about this process, without starting MPI."""

import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

# Slurm sets SLURM_NTASKS in the batch script too, where only one copy runs. So its step counts.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")


def _first_number(names: Sequence[str]) -> int | None:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdecimal()), None)


def launched_size() -> int | None:
    return _first_number(_SIZES)


def is_launched() -> bool:
    """Whether this may be one of several processes."""
    size = launched_size()
    return (
        size > 1 if size is not None else "PMIX_RANK" in os.environ or "PALS_RANKID" in os.environ
    )


def launched_rank() -> int:
    return (_first_number(_RANKS) or 0) if is_launched() else 0


def end_the_job_on_errors() -> None:
    """Under a launcher, makes an uncaught exception kill this process, and so the whole job.

    After a plain exit, MPICH would leave the other ranks waiting, whether or not MPI has started.
    """
    if not is_launched():
        return
    usual_hook = sys.excepthook

    def hook(*details: Any) -> None:
        usual_hook(*details)
        sys.stdout.flush()
        sys.stderr.flush()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    sys.excepthook = hook
