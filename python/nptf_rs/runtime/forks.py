"""Polars in a forked child. Its threads are not copied, and it would wait for them for ever."""

import functools
import io
import os
import re
import threading

import polars as pl

from ..errors import RunError
from .processes import look_up, own_thread_names

_POOL_THREAD = re.compile(r"polars-\d+")
_PATIENCE_SECONDS = 15.0


class _Lineage:
    is_child = False
    had_pool_at_fork = False
    has_lost_pool = False


def _before_fork() -> None:
    _Lineage.had_pool_at_fork = any(map(_POOL_THREAD.fullmatch, own_thread_names()))


def _in_child() -> None:
    _Lineage.is_child = True
    _Lineage.has_lost_pool |= _Lineage.had_pool_at_fork


@functools.cache
def _watch_forks() -> None:
    """From the first use of Polars on, and not from the import."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def check_polars_works() -> None:
    """Raises an error where the next use of Polars could hang."""
    _watch_forks()
    if _Lineage.has_lost_pool or not _polars_answers(os.getpid()):
        raise RunError(
            "this process was forked from one that had used Polars, as every scan and table does, "
            "and Polars hangs after that. Start it with the spawn method, as in "
            "multiprocessing.get_context('spawn'), or fork before the first scan or table"
        )


@functools.cache
def _polars_answers(process_id: int) -> bool:
    """A trial, for a fork that came before that, or whose threads have other names."""
    process = look_up(process_id)
    if not _Lineage.is_child and not (process and process.is_fork):
        return True

    def use_every_pool() -> None:
        pl.DataFrame({"a": [1, 2], "b": [3, 4]}).write_parquet(buffer := io.BytesIO())
        # Rows are picked last: an early Polars would wait for its threads while it holds the GIL.
        pl.read_parquet(io.BytesIO(buffer.getvalue()))[[1, 0]]

    trial = threading.Thread(target=use_every_pool, daemon=True)
    trial.start()
    trial.join(_PATIENCE_SECONDS)
    return not trial.is_alive()
