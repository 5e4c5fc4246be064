"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError

PARTIAL_SUFFIX = ".partial"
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


@contextlib.contextmanager
def _staged(path: Path, data: bytes) -> Iterator[Path]:
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    with _staged(path, data) as partial:
        os.replace(partial, path)
    sync_folder(path.parent)


def write_together(files: dict[Path, bytes], outdated: Iterable[Path] = ()) -> None:
    """Replaces a set of files in one folder, of which the last one marks the set as whole.

    Nothing is touched until all the new files are on disk. Then the `outdated` ones go first.
    """
    with contextlib.ExitStack() as stack:
        staged = {path: stack.enter_context(_staged(path, data)) for path, data in files.items()}
        *others, marker = files
        for path in (*outdated, marker):
            path.unlink(missing_ok=True)
        # Each step is on disk before the next, so the marker never stands beside a mixed set.
        sync_folder(marker.parent)
        for step in (others, [marker]):
            for path in step:
                os.replace(staged[path], path)
            sync_folder(marker.parent)
