"""Opening a data file, within limits, and with errors that name it."""

import contextlib
import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..arguments.messages import warn
from ..errors import FitWarning, InputError
from .fits_length import CUT_OFF, fits_fault

MAX_BYTES = 2_000_000_000
"""Once unzipped. A plain FITS file is not read whole, and has no such limit."""

# Past this, a compressed file is only measured until its size is known.
_KEPT = 1 << 27
_SHOWN_BYTES = 60


class UnreadableError(InputError):
    """The file is not of a kind that is read, so its beginning may tell what it is."""


def check_bytes(size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(f"it is too large: unzipped, it is past the limit of {limit / 1e9:g} GB")


def beginning(file: BinaryIO, size: int) -> bytes:
    start = file.read(size)
    file.seek(0)
    return start


def is_fits(file: BinaryIO) -> bool:
    return beginning(file, 9) == b"SIMPLE  ="


@contextlib.contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file, unpacked. What another library raises while it is open is put in plain words."""
    fault, start = None, None
    try:
        # By its number the file has no name, whose suffix could contradict its content.
        with (
            open(path, "rb") as named,
            open(named.fileno(), "rb", closefd=False) as file,
            warnings.catch_warnings(),
        ):
            source = _unpacked(file if file.seekable() else io.BytesIO(file.read(MAX_BYTES + 1)))
            if not (start := beginning(source, _SHOWN_BYTES)):
                raise InputError("it is empty")
            if is_fits(source):
                from astropy.utils.exceptions import AstropyWarning

                # It remarks on every header it tidies.
                warnings.simplefilter("ignore", AstropyWarning)
                fault = fits_fault(source)
            else:
                check_bytes(source.seek(0, os.SEEK_END))
                source.seek(0)
            yield source
    except (FitWarning, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{path}: {fault}" if fault else _explained(error, path, start)) from None
    if fault:
        warn(f"{path}: {fault}. What was needed came before that")


def _unpacked(file: BinaryIO) -> BinaryIO:
    """An .npz file is left as it is."""
    from xopen import xopen

    if (stream := xopen(file, "rb", threads=0)) is not file:
        return _unpacked(_whole(stream))
    if beginning(file, 4) != b"PK\x03\x04":
        return file
    archive = zipfile.ZipFile(file)
    file.seek(0)
    # macOS adds a hidden twin of each file.
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")
    ]
    if all(name.endswith(".npy") for name in names):
        return file
    if len(names) > 1:
        raise InputError(
            f"it is a zip of {len(names)} files, such as {names[0]}: unpack it, or if it is a "
            "spreadsheet, save it as CSV"
        )
    return _unpacked(_whole(archive.open(names[0])))


def _whole(stream: Any) -> BinaryIO:
    with stream:
        if len(start := stream.read(_KEPT)) < _KEPT:
            return io.BytesIO(start)
        check_bytes(stream.seek(MAX_BYTES + 1))
        stream.seek(0)
        return io.BytesIO(stream.read())


def _explained(error: Exception, path: Path, start: bytes | None) -> str:
    begins = f". It begins {repr(start).removeprefix('b')}" if start else ""
    if isinstance(error, InputError):
        return f"{path}: {error}{begins if isinstance(error, UnreadableError) else ''}"
    if isinstance(error, MemoryError):
        return f"cannot read {path}: it is too large for the free memory"
    if isinstance(error, EOFError):
        return f"{path}: {CUT_OFF}"
    cause = getattr(error, "strerror", None) or (
        f"it is cut off, damaged or of another format ({str(error) or type(error).__name__})"
    )
    return f"cannot read {path}: {' '.join(cause.split())[:400]}{begins}"


@contextlib.contextmanager
def opened_fits(path: Path) -> Iterator[Any]:
    """Its extensions."""
    from astropy.io import fits

    with opened(path) as file:
        if not is_fits(file):
            raise UnreadableError("it is not a FITS file")
        with fits.open(file, lazy_load_hdus=False) as extensions:
            yield extensions
