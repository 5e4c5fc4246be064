"""A folder that knows which of its files are ours, and never changes another.

Its *ledger* lists the SHA-256 of each file as it was written, so a file that its user has changed
is the user's. Before a set of files is moved into place, the ledger lists those moves, and the next
writer finishes any that a crash left undone.
"""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar, Self

from ..errors import RunError
from ..runtime.files import (
    as_path,
    discard,
    is_staged,
    make_folder,
    stage,
    sync_folder,
    write_atomically,
)
from .lock import FolderLock


@dataclass(frozen=True)
class Extras:
    """What a command adds to a folder once the result is there, under the same lock."""

    names: str
    """A pattern for its files."""
    add: Callable[[Any, Any], None]
    """Takes the folder and the result."""


class Folder:
    """Each `kind` of content has its own ledger, so a study never deletes a run's files.

    A name is relative to the folder, with / after a subfolder.
    """

    kind: ClassVar[str]
    subfolders: ClassVar[tuple[str, ...]] = ()

    def __init__(self, path: str | os.PathLike[str], extras: Extras | None = None) -> None:
        self.path, self.extras = as_path(path), extras
        self._ledger = self.path / f".nptf-rs-{self.kind}.json"
        self._lock: FolderLock | None = None

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> Self:
        return given if isinstance(given, cls) else cls(given)

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def is_claimed(self) -> bool:
        return self._lock is not None

    @contextlib.contextmanager
    def claimed(self) -> Iterator[Self]:
        """Makes sure that the folder can be written, and that no one else is writing it."""
        lock = FolderLock(self.path)
        try:
            with self.writing():
                make_folder(self.path)
                lock.acquire()
                self._lock = lock
                discard(stage(self.path, b"probe"))
                if (ledger := self._read_ledger()) and ledger["moves"]:
                    self._carry_out(ledger)
                self._discard_leftovers()
            yield self
        finally:
            self._lock = None
            lock.release()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            if self._lock is not None:
                self._lock.check()
            yield
        except OSError as error:
            cause = f"cannot write to {self.path}: {error.strerror or error}"
            raise RunError(cause + self.what_is_left()) from None

    def what_is_left(self) -> str:
        """For the message after a write has failed."""
        return ""

    def unlisted(self) -> Iterable[str]:
        """Our files in a folder that has no ledger, by its format's own list."""
        return ()

    def is_progress(self, name: str) -> bool:
        """Whether it is our file of unfinished work. That is rewritten too often for the ledger,
        and is known by its content."""
        return False

    def names(self) -> list[str]:
        """Of all that is there."""
        found = os.listdir(self.path) if self.path.is_dir() else []
        for sub in (own for own in self.subfolders if _is_plain_folder(self.path / own)):
            found += [f"{sub}/{name}" for name in os.listdir(self.path / sub)]
        return sorted(found)

    def own(self) -> dict[str, str]:
        """The digest of each of our files that is as we wrote it."""
        if (ledger := self._read_ledger()) is None:
            return self.digests(self.unlisted())
        return dict(self.digests(ledger["files"]).items() & ledger["files"].items())

    def digests(self, names: Iterable[str]) -> dict[str, str]:
        paths = {name: self.path / name for name in names}
        return {name: _digest(path.read_bytes()) for name, path in paths.items() if path.is_file()}

    def refuse_clashes(self, pattern: str) -> None:
        """To call before the work, with the names that it may write."""
        pattern += f"|{self.extras.names}" if self.extras else ""
        # Some file systems take a name in capitals for the same one.
        names = (own for name in self.names() for own in (name, name.lower()))
        self._refuse_others((name for name in names if re.fullmatch(pattern, name)), self.own())

    def _refuse_others(self, names: Iterable[str], own: Mapping[str, str]) -> None:
        others = []
        for name in dict.fromkeys(names):
            path = self.path / name
            if name in self.subfolders and _is_plain_folder(path):
                continue
            if os.path.lexists(path) and name not in own and not self.is_progress(name):
                others.append(name)
        if others:
            it = "it" if len(others) == 1 else "them"
            raise RunError(
                f"{self.path} holds {', '.join(others[:8])}, which nptf-rs did not write as part "
                f"of this {self.kind}, or which has been changed or damaged since. Nothing "
                f"replaces {it}, even on an overwrite: move or delete {it}, or choose another "
                "folder"
            )

    def commit(
        self, files: Mapping[str, bytes], is_outdated: Callable[[str], object] = lambda _: False
    ) -> None:
        """Writes `files`, and deletes those of ours that are outdated, all or nothing.

        The last of `files` is absent while the others move, so it can mark the set as whole.
        """
        with self.writing():
            own = self.own()
            self._refuse_others([*(name.partition("/")[0] for name in files), *files], own)
            drops = [*list(files)[-1:], *(n for n in own if is_outdated(n) and n not in files)]
            ledger: dict[str, Any] = {
                "files": {name: own[name] for name in sorted(own) if name not in drops}
                | {name: _digest(data) for name, data in files.items()},
                "drops": {name: own[name] for name in drops if name in own},
                "moves": {},
            }
            try:
                for name, data in files.items():
                    ledger["moves"][name] = stage(self.path, data).name
                self._write_ledger(ledger)
            except BaseException:
                self._discard_leftovers()
                raise
            self._carry_out(ledger)

    def save_progress(self, name: str, data: bytes) -> None:
        with self.writing():
            write_atomically(self.path / name, data)

    def discard_progress(self, name: str) -> None:
        if self.is_progress(name):
            discard(self.path / name)

    def _carry_out(self, ledger: dict[str, Any]) -> None:
        """Each step is on disk before the next. It may be repeated after a crash at any point."""
        waiting = {n: self.path / s for n, s in ledger["moves"].items() if (self.path / s).exists()}
        for name, digest in ledger["drops"].items():
            is_in_place = name in ledger["moves"] and name not in waiting
            path = self.path / name
            if not is_in_place and path.is_file() and _digest(path.read_bytes()) == digest:
                path.unlink()
        sync_folder(self.path)
        for step in (list(waiting)[:-1], list(waiting)[-1:]):
            for name in step:
                make_folder((self.path / name).parent)
                os.replace(waiting[name], self.path / name)
            for folder in {(self.path / name).parent for name in step}:
                sync_folder(folder)
        for sub in {name.partition("/")[0] for name in ledger["drops"] if "/" in name}:
            with contextlib.suppress(OSError):
                (self.path / sub).rmdir()
        self._write_ledger({"files": ledger["files"], "drops": {}, "moves": {}})

    def _discard_leftovers(self) -> None:
        """Files that were staged, but for those whose moves some ledger has promised."""
        promised = b"".join(
            p.read_bytes() for p in self.path.glob(".nptf-rs-*.json") if p.is_file()
        )
        for name in os.listdir(self.path):
            if is_staged(name) and name.encode() not in promised:
                discard(self.path / name)

    def _write_ledger(self, ledger: dict[str, Any]) -> None:
        write_atomically(self._ledger, json.dumps(ledger, indent=2).encode())

    def _read_ledger(self) -> dict[str, Any] | None:
        if not os.path.lexists(self._ledger):
            return None
        with contextlib.suppress(
            IsADirectoryError, FileNotFoundError, ValueError, LookupError, TypeError
        ):
            ledger = json.loads(self._ledger.read_bytes())
            ledger = {key: dict(ledger[key]) for key in ("files", "drops", "moves")}
            # A folder may have come from someone else.
            names = (name for part in ledger.values() for name in part)
            if all(map(self._is_inside, names)) and all(map(is_staged, ledger["moves"].values())):
                return ledger
        raise RunError(
            f"{self._ledger} should list the files that nptf-rs wrote, but is damaged or is "
            "another file: move or delete it"
        )

    def _is_inside(self, name: str) -> bool:
        *folders, last = PurePosixPath(name).parts
        is_plain = all(
            own in self.subfolders and not (self.path / own).is_symlink() for own in folders
        )
        return is_plain and last != ".." and "\\" not in name


def starts_with(path: Path, opening: bytes) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(len(opening)) == opening
    return False


def _is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
