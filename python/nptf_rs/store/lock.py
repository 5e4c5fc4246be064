"""Keeping a second scan out of a run folder, on any file system and from any node.

`flock` is missing on some cluster file systems, and on others it holds only within one node. So the
owner creates a numbered file and keeps rewriting it. A newcomer that finds the owner dead, or the
file unchanged for long, creates the next number, which only one can do. No clocks are compared.
"""

import contextlib
import errno
import itertools
import json
import os
import platform
import threading
import time
import uuid
from pathlib import Path
from typing import Any

from ..arguments.messages import warn
from ..errors import RunError
from ..runtime.processes import look_up

PREFIX = ".lock."
BEAT_SECONDS = 2.0
SILENCE_SECONDS = 30.0
"""An owner that cannot be looked up has ended if it is silent for this long."""
# A rank can outlive its killed launcher by a moment.
_DYING_SECONDS = 2.0
_POLL_SECONDS = 0.1
_OPENING = b'{"token": "'


class FolderLock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        process = look_up(os.getpid())
        self._owner = {
            "token": uuid.uuid4().hex,
            "node": platform.node(),
            "id_space": _id_space(),
            "process": os.getpid(),
            "started": process and process.started,
        }
        self._is_released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="nptf-rs lock", daemon=True)

    def acquire(self) -> None:
        while True:
            are_locks = self._numbers()
            locks = [number for number, is_lock in are_locks.items() if is_lock]
            if locks and not self._is_abandoned(self._file(max(locks))):
                continue
            later = itertools.count(max(locks, default=0) + 1)
            self._path = self._file(next(number for number in later if number not in are_locks))
            if self._create():
                break
        self._heart.start()
        # This is how an owner that was only suspended learns that it has lost the folder.
        for earlier in locks:
            with contextlib.suppress(OSError):
                self._file(earlier).unlink()

    def check(self) -> None:
        """To call before each write."""
        if not self._is_held():
            raise RunError(
                f"this scan has lost its lock on {self._folder}: the lock was deleted, or another "
                "scan took the folder while this one was suspended"
            )

    def release(self) -> None:
        self._is_released.set()
        if self._heart.is_alive():
            self._heart.join()
            with contextlib.suppress(OSError):
                if self._is_held():
                    self._path.unlink()

    def _file(self, number: int) -> Path:
        return self._folder / f"{PREFIX}{number}"

    def _numbers(self) -> dict[int, bool]:
        """Those that are in use, and whether each is a lock and not a user's file of that name."""
        ends = (n.removeprefix(PREFIX) for n in os.listdir(self._folder) if n.startswith(PREFIX))
        numbers = (int(end) for end in ends if end.isdecimal() and end == str(int(end)))
        return {number: _is_lock(self._file(number)) for number in numbers}

    def _create(self) -> bool:
        try:
            with open(self._path, "xb") as file:
                file.write(self._content(0))
        except FileExistsError:
            return False
        except OSError:
            with contextlib.suppress(OSError):
                self._path.unlink()
            raise
        return True

    def _content(self, beats: int) -> bytes:
        # Of one length, so that a reader finds it whole while it is rewritten.
        return json.dumps(self._owner | {"beats": f"{beats:012}"}).encode()

    def _is_held(self) -> bool:
        return _parsed(_read(self._path)).get("token") == self._owner["token"]

    def _beat(self) -> None:
        beats = 0
        while not self._is_released.wait(BEAT_SECONDS):
            beats += 1
            with contextlib.suppress(OSError), open(self._path, "r+b") as file:
                if _parsed(file.read()).get("token") == self._owner["token"]:
                    file.seek(0)
                    file.write(self._content(beats))

    def _is_abandoned(self, path: Path) -> bool:
        """False if the file goes away. An error if its owner lives."""
        first, start, has_warned = _read(path), time.monotonic(), False
        while (content := _read(path)) is not None:
            owner, waited = _parsed(content), time.monotonic() - start
            is_alive = _is_alive(owner)
            if is_alive is False:
                return True
            if content != first or (is_alive and waited > _DYING_SECONDS):
                where = f" (process {owner['process']} on {owner['node']})" if owner else ""
                raise RunError(f"another scan is running in {self._folder}{where}")
            if is_alive is None and waited > SILENCE_SECONDS:
                return True
            if waited > 2 * BEAT_SECONDS and not has_warned:
                has_warned = True
                warn(
                    f"an earlier scan left its lock in {self._folder}. This one starts once that "
                    f"has been silent for {SILENCE_SECONDS:.0f} s",
                    every_rank=True,
                )
            time.sleep(_POLL_SECONDS)
        return False


def _read(path: Path) -> bytes | None:
    # Opened anew each time, which makes NFS ask its server. A stale handle is of a file that
    # another node has replaced or deleted, and a second look tells which.
    for _ in range(2):
        try:
            return path.read_bytes()
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
    return None


def _is_lock(path: Path) -> bool:
    """One that is being created, or that a crash cut off, is the start of one."""
    if path.is_dir() or path.is_symlink():
        return False
    return _OPENING.startswith((_read(path) or b"")[: len(_OPENING)])


def _parsed(content: bytes | None) -> dict[str, Any]:
    """Nothing, if a crash left the file cut off."""
    with contextlib.suppress(ValueError, TypeError, KeyError):
        owner = json.loads(content or b"")
        return {key: owner[key] for key in ("token", "node", "id_space", "process", "started")}
    return {}


def _id_space() -> str:
    """Where a process id has its meaning: one container, on one boot of one node."""
    names = [platform.node()]
    with contextlib.suppress(OSError):
        names.append(Path("/proc/sys/kernel/random/boot_id").read_text(encoding="utf-8").strip())
        names.append(os.readlink("/proc/self/ns/pid"))
    return " ".join(names)


def _is_alive(owner: dict[str, Any]) -> bool | None:
    """`None` if that cannot be told from here."""
    if owner.get("id_space") != _id_space() or os.name != "posix":
        return None
    if process := look_up(owner["process"]):
        return not process.has_ended and process.started == owner["started"]
    try:
        os.kill(owner["process"], 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return None
