"""Opening a data file, within limits, and with errors that name it."""

import contextlib
import gzip
import io
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import FitWarning, InputError

MAX_BYTES = 2_000_000_000
"""Once unzipped. A plain FITS file is not read whole, and has no such limit."""
_CHUNK = 1 << 24
# Past this, a file is only measured until its size is known.
_KEPT = 1 << 27


def check_bytes(size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(f"it is too large: unzipped, it is past the limit of {limit / 1e9:g} GB")


def is_fits(file: BinaryIO) -> bool:
    start = file.read(9)
    file.seek(0)
    return start == b"SIMPLE  ="


@contextlib.contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file, unzipped. What another library raises while it is open is put in plain words."""
    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            source: BinaryIO = file if file.seekable() else io.BytesIO(file.read(MAX_BYTES + 1))
            is_zipped = source.read(2) == b"\x1f\x8b"
            source.seek(0)
            if is_zipped:
                source = _unzipped(source)
            if is_fits(source):
                from astropy.utils.exceptions import AstropyWarning

                # It remarks on every header it tidies. A short file fails when its data are read.
                warnings.simplefilter("ignore", AstropyWarning)
            else:
                check_bytes(source.seek(0, os.SEEK_END))
                source.seek(0)
            yield source
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"cannot read {path}: it is too large for the free memory") from None
    except (FitWarning, ImportError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error})"
        raise InputError(f"cannot read {path}: {' '.join(cause.split())}") from None


def _unzipped(file: BinaryIO) -> BinaryIO:
    with gzip.GzipFile(fileobj=file) as zipped:
        start = zipped.read(_KEPT)
        size = len(start)
        while chunk := zipped.read(_CHUNK):
            check_bytes(size := size + len(chunk))
        if size == len(start):
            return io.BytesIO(start)
        zipped.seek(0)
        return io.BytesIO(zipped.read(size))
