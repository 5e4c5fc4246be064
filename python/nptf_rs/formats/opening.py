"""Opening a data file, within limits, and with errors that name it."""

import contextlib
import io
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..arguments.messages import warn
from ..errors import FitWarning, InputError
from . import damage
from .unpacking import MAX_BYTES, check_bytes, unpacked


def is_fits(file: BinaryIO) -> bool:
    start = file.read(9)
    file.seek(0)
    return start == b"SIMPLE  ="


@contextlib.contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file, unpacked. What another library raises while it is open is put in plain words."""
    fault = None
    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            source = unpacked(file if file.seekable() else io.BytesIO(file.read(MAX_BYTES + 1)))
            damage.refuse_stand_ins(source)
            if is_fits(source):
                from astropy.utils.exceptions import AstropyWarning

                # It remarks on every header it tidies.
                warnings.simplefilter("ignore", AstropyWarning)
                fault = damage.fits_fault(source)
            else:
                check_bytes(source.seek(0, os.SEEK_END))
                source.seek(0)
            yield source
    except (FitWarning, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{path}: {fault}" if fault else _explained(error, path)) from None
    if fault:
        warn(f"{path}: {fault}. What was needed came before that")


def _explained(error: Exception, path: Path) -> str:
    if isinstance(error, InputError):
        return f"{path}: {error}"
    if isinstance(error, MemoryError):
        return f"cannot read {path}: it is too large for the free memory"
    cause = getattr(error, "strerror", None) or (
        f"its content is not as its format lays down ({str(error) or type(error).__name__})"
    )
    return f"cannot read {path}: {' '.join(cause.split())[:400]}"


@contextlib.contextmanager
def opened_fits(path: Path) -> Iterator[Any]:
    """Its extensions."""
    from astropy.io import fits

    with opened(path) as file:
        if not is_fits(file):
            raise InputError("it is not a FITS file")
        with fits.open(file, lazy_load_hdus=False) as extensions:
            yield extensions
