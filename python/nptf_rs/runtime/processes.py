"""What Linux tells of a process. Other systems tell nothing."""

from pathlib import Path
from typing import NamedTuple


class Process(NamedTuple):
    has_ended: bool
    """It is listed only until its parent collects it."""
    has_terminal: bool
    started: int
    """In clock ticks since boot. It tells apart two processes that had the same id."""


def look_up(process_id: int) -> Process | None:
    try:
        line = Path(f"/proc/{process_id}/stat").read_bytes()
    except OSError:
        return None
    # The fields of proc(5) that follow the program's name, which may hold anything.
    fields = line.rpartition(b")")[2].split()
    return Process(
        has_ended=fields[0] in (b"Z", b"X"),
        has_terminal=int(fields[4]) != 0,
        started=int(fields[19]),
    )
