"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import errno
import os
import re
import uuid
from pathlib import Path

from ..errors import InputError

PARTIAL_SUFFIX = ".partial"
# It opens a word, and has a folder. A unit such as "erg /s" has none.
_ABSOLUTE = re.compile(r"""(?<![^\s"'(=\[,#])(?:/|[A-Za-z]:[/\\])(?=[^\s"'][^"']*[/\\])""")
# How a system says that it cannot open or sync a folder at all.
_UNSUPPORTED = (
    errno.EACCES,
    errno.EPERM,
    errno.EBADF,
    errno.EINVAL,
    errno.ENOSYS,
    errno.EOPNOTSUPP,
    errno.ENOTSUP,
)


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file or folder, not {path!r:.60}")
    return Path(os.path.expanduser(path))


def sync_folder(folder: Path) -> None:
    """Puts a folder's list of names on disk. Until then, a power cut can undo a rename."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def make_folder(folder: Path) -> None:
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for each in missing:
        sync_folder(each.parent)


def stage(folder: Path, data: bytes) -> Path:
    """Puts a file on disk, under a name that `is_staged` knows."""
    partial = folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    try:
        with open(partial, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        discard(partial)
        raise
    return partial


def is_staged(name: str) -> bool:
    return bool(re.fullmatch(rf"\.[0-9a-f]{{32}}{re.escape(PARTIAL_SUFFIX)}", name))


def discard(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    partial = stage(path.parent, data)
    try:
        os.replace(partial, path)
    finally:
        discard(partial)
    sync_folder(path.parent)


def write_new(path: Path, data: bytes) -> None:
    """For a file that the user has named."""
    try:
        write_atomically(path, data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def without_folders(text: str) -> str:
    """With only the file's name of each absolute path. A folder that exists may hold spaces."""

    def shortened(line: str) -> str:
        if not (start := _ABSOLUTE.search(line)):
            return line
        rest = line[start.start() :]
        ends = (match.end() for match in re.finditer(r"[/\\]+", rest))
        end = max(
            e for e in ends if re.fullmatch(r"[^\s\"']*", rest[:e]) or os.path.isdir(rest[:e])
        )
        return line[: start.start()] + shortened(rest[end:])

    return "\n".join(map(shortened, text.split("\n")))
