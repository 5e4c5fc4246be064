"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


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


def write_together(files: dict[Path, bytes]) -> None:
    """Replaces a set of files, of which the last one marks the set as whole.

    Nothing is touched until all the new files are on disk.
    """
    with contextlib.ExitStack() as stack:
        staged = {path: stack.enter_context(_staged(path, data)) for path, data in files.items()}
        list(files)[-1].unlink(missing_ok=True)
        for path, partial in staged.items():
            os.replace(partial, path)
