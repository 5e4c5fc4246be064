"""Reading a map from a file of any supported kind."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._text import decode
from .._values import Floats, float_array, frozen
from ..errors import InputError, check_choice
from .choices import Band, Column, pick_band, pick_column
from .geometry import Geometry, nside_of
from .maps import SkyMap, is_unseen
from .text import read_text_map


def read_map(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    band: int | Sequence[int] | str | None = None,
    hdu: str | int | None = None,
    ordering: str | None = None,
    frame: str | None = None,
) -> SkyMap:
    """Reads a FITS, .npy, .npz or text map, gzipped or not. HEALPix comes back in RING order.

    Args:
        column: The name or number (from 0) of a table's column, or of an .npz file's array.
        band: A cube's band (from 0), a list of bands to add, or "sum" for all of them.
        hdu: The FITS extension, if not the first that holds a map.
        ordering: "ring" (the default) or "nested", for a file that does not say.
        frame: "galactic", "equatorial" or "ecliptic", for a file that does not say.
    """
    path = Path(path)
    if ordering is not None:
        check_choice("ordering", ordering, ["ring", "nested"])
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        is_fits = data.startswith(b"SIMPLE  =")
        if is_fits:
            from .fits import read_fits_map

            values, geometry = read_fits_map(data, column, band, hdu, ordering, frame)
        else:
            values = _read_plain(data, path, column, band)
            nside = nside_of(values.size) if values.ndim == 1 else None
            geometry = Geometry(values.shape, frame=frame)
            if nside is not None:
                geometry = Geometry.healpix(nside, ordering == "nested", frame)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, EOFError, MemoryError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error})"
        raise InputError(f"cannot read {path}: {cause}") from None

    if geometry.nest:
        import healpy

        values = values[healpy.ring2nest(geometry.nside, np.arange(values.size))]
    # Only FITS means "no data" by NaN.
    gaps = is_unseen(values) | (np.isnan(values) & is_fits)
    values = frozen(np.where(gaps, np.nan, values))
    placed = {**vars(geometry), "nest": False, "origin": str(path)}
    return SkyMap(values, Geometry(**placed), frozen(gaps))


def _read_plain(data: bytes, path: Path, column: Column, band: Band) -> Floats:
    if data.startswith((b"\x93NUMPY", b"PK")):
        array = _read_numpy(data, column)
    elif path.suffix.lower() in (".npy", ".npz", ".fits", ".fit") or data.startswith(b"\x80"):
        raise InputError("it is not a FITS, NumPy or text map. Pickles are never read.")
    else:
        array = read_text_map(decode(data, path, strict=False), column)
    values = float_array(array, "the map")
    if band is not None:
        cube = values if values.ndim > 1 else values[np.newaxis]
        return pick_band(len(cube), band, cube.__getitem__)
    if values.ndim > 2:
        raise InputError(f"it has the shape {values.shape}: choose a band")
    return values.ravel() if 1 in values.shape else values


def _read_numpy(data: bytes, column: Column) -> np.ndarray:
    try:
        content = np.load(io.BytesIO(data), allow_pickle=False)
        if not isinstance(content, np.ndarray):
            return content[content.files[pick_column(content.files, column)]]
    except ValueError as error:
        if "pickle" in str(error):
            raise InputError("it holds pickled objects, which are never read") from None
        raise
    if content.dtype.names:
        return content[content.dtype.names[pick_column(content.dtype.names, column)]]
    if column is None:
        return content
    table = content.reshape(len(content), -1)
    return table[:, pick_column([str(i) for i in range(table.shape[1])], column)]
