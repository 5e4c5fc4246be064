"""Polars in a forked child. Its threads are not copied, and it would wait for them for ever."""

import functools
import os

from ..errors import RunError

_first_user = functools.cache(os.getpid)


def check_polars_works() -> None:
    """Raises an error in the child of a process that has called this."""
    if _first_user() != os.getpid():
        raise RunError(
            "this process was forked from one that had used Polars, as every scan and table does, "
            "and Polars hangs after that. Start it with the spawn method, as in "
            "multiprocessing.get_context('spawn'), or fork before the first scan or table"
        )
