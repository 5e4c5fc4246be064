"""Files that gzip, bzip2, xz or zip has compressed."""

import importlib
import io
import zipfile
from typing import Any, BinaryIO

from ..errors import InputError

MAX_BYTES = 2_000_000_000
"""Once unzipped. A plain FITS file is not read whole, and has no such limit."""
CUT_OFF = "it is cut off, as by a download that broke off"

_CHUNK = 1 << 24
# Past this, a file is only measured until its size is known.
_KEPT = 1 << 27
_MODULES = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_MAX_LAYERS = 3


def check_bytes(size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(f"it is too large: unzipped, it is past the limit of {limit / 1e9:g} GB")


def unpacked(file: BinaryIO) -> BinaryIO:
    """An .npz file is left as it is. A browser may have compressed a file a second time."""
    for _ in range(_MAX_LAYERS):
        start = file.read(6)
        file.seek(0)
        module = next((name for mark, name in _MODULES.items() if start.startswith(mark)), None)
        if module:
            file = _whole(importlib.import_module(module).open(file))
        elif start.startswith(b"PK\x03\x04") and (member := _only_member(file)):
            file = _whole(member)
        else:
            break
    file.seek(0)
    return file


def _only_member(file: BinaryIO) -> Any:
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise InputError(f"{CUT_OFF}, or damaged: its list of contents is missing") from None
    # macOS adds a hidden twin of each file.
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")
    ]
    if all(name.endswith(".npy") for name in names):
        return None
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("it is a spreadsheet or another office document: save it as CSV")
    if len(names) > 1:
        raise InputError(f"it is a zip of {len(names)} files, such as {names[0]}: unpack it")
    return archive.open(names[0])


def _whole(stream: Any) -> BinaryIO:
    try:
        with stream:
            start = stream.read(_KEPT)
            size = len(start)
            while chunk := stream.read(_CHUNK):
                check_bytes(size := size + len(chunk))
            if size == len(start):
                return io.BytesIO(start)
            stream.seek(0)
            return io.BytesIO(stream.read(size))
    except EOFError:
        raise InputError(CUT_OFF) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"it is damaged: it does not decompress ({error})") from None
