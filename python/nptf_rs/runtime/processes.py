"""What Linux tells of a process. Other systems tell nothing."""

import contextlib
from pathlib import Path
from typing import NamedTuple

_FORKED_WITHOUT_EXEC = 0x40


class Process(NamedTuple):
    has_ended: bool
    """It is listed only until its parent collects it."""
    has_terminal: bool
    is_fork: bool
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
        is_fork=bool(int(fields[6]) & _FORKED_WITHOUT_EXEC),
        started=int(fields[19]),
    )


def own_thread_names() -> list[str]:
    names = []
    with contextlib.suppress(OSError):
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(OSError):
                names.append(
                    (thread / "comm").read_text(encoding="utf-8", errors="replace").strip()
                )
    return names
