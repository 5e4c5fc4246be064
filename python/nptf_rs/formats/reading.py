"""Reading a map from a file of any supported kind."""

import math
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import check_choice
from ..arguments.values import Flags, Floats, float_array, frozen
from ..errors import InputError
from ..runtime.files import as_path
from ..sky.frames import FRAMES
from ..sky.geometry import Geometry, check_size, nside_of, reordered
from ..sky.maps import is_unseen
from ..sky.skymap import SkyMap
from .choices import Band, Column, chosen_bands, pick_column
from .decoding import decode
from .opening import UnreadableError, beginning, check_bytes, is_fits, opened
from .text import read_text_map

_MAX_TEXT_BYTES = 400_000_000


@keeps_doubts()
def read_map(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    band: int | Sequence[int] | str | None = None,
    hdu: str | int | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    unit: Any = None,
) -> SkyMap:
    """Reads a FITS, .npy, .npz or text map, compressed or not. HEALPix comes back in RING order.

    Args:
        path: Of the file.
        column: The name or number (from 0) of a table's column, or of an .npz file's array.
        band: A cube's band (from 0), a list of bands to add, or "sum" for all of them.
        hdu: The FITS extension, if not the first that holds a map.
        ordering: "ring" (the default) or "nested", for a file that does not say.
        frame: "galactic", "equatorial", "ecliptic", "supergalactic" or "fk4", for a file that does
            not say.
        unit: In place of the file's. With "" the map has none.
    """
    path = as_path(path)
    if ordering is not None:
        check_choice("ordering", ordering, ["ring", "nested"])
    if not (unit is None or isinstance(unit, str) or hasattr(unit, "is_equivalent")):
        raise InputError(f"a unit must be text or one of Astropy's, not {unit!r}")
    if frame is not None:
        check_choice("frame", frame, FRAMES)
    with opened(path) as file:
        if is_fits(file):
            from .fits.cube import open_fits

            with open_fits(file, str(path), column, band, hdu, (ordering, frame)) as cube:
                result = cube.read(band)
        else:
            values, gaps, stated = _read_plain(file, path, column, band)
            nside = nside_of(values.size) if values.ndim == 1 else None
            own = Geometry(values.shape, frame=frame)
            if nside is not None:
                own = Geometry.healpix(nside, ordering == "nested", frame)
            ring = replace(own, nest=False, origin=str(path))
            values, gaps = (reordered(each, own, ring) for each in (values, gaps))
            result = SkyMap(frozen(np.where(gaps, np.nan, values)), ring, gaps, stated)
    return result if unit is None else result.with_values(result.values, unit=unit)


def count_bands(
    path: Path, options: Mapping[str, Any], dimensions: int | None
) -> tuple[int, Floats | None, int]:
    """How many bands a file has, their energies if it states them, and the dimensions of each.

    `options` are those of `read_map`. Without `dimensions`, rows of a HEALPix length are bands.
    """
    with opened(path) as file:
        if is_fits(file):
            from .fits.cube import open_fits

            column, place = options.get("column"), (options.get("ordering"), options.get("frame"))
            with open_fits(file, str(path), column, None, options.get("hdu"), place) as cube:
                ends = None if cube.energies is None else cube.energies.ends
                return (
                    cube.source.bands,
                    ends,
                    2 if cube.header.get("XTENSION") != "BINTABLE" else 1,
                )
        shape = _read_array(file, path, options.get("column"), True)[0].shape
    if dimensions is None:
        dimensions = 1 if len(shape) < 2 or (len(shape) == 2 and nside_of(shape[1])) else 2
    return shape[0] if len(shape) > dimensions and shape[-1] > 1 else 1, None, dimensions


def _read_array(
    file: BinaryIO, path: Path, column: Column, is_cube: bool
) -> tuple[np.ndarray, Any]:
    """With its unit."""
    if (start := beginning(file, 6)).startswith((b"\x93NUMPY", b"PK")):
        return _read_numpy(file, column, is_cube), None
    if path.suffix.lower() in (".npy", ".npz", ".fits", ".fit") or start.startswith(b"\x80"):
        raise UnreadableError("it is not a FITS, NumPy or text map. Pickles are never read")
    check_bytes(file.seek(0, os.SEEK_END), _MAX_TEXT_BYTES)
    file.seek(0)
    return read_text_map(decode(file.read(), path, strict=False), column)


def _read_plain(
    file: BinaryIO, path: Path, column: Column, band: Band
) -> tuple[Floats, Flags, Any]:
    """The values, the gaps and the unit. Outside FITS a NaN is a fault, and not a gap."""
    array, unit = _read_array(file, path, column, band is not None)
    if band is not None:
        cube = array if array.ndim > 1 else array[np.newaxis]
        check_size(cube[0].size)
        maps = float_array(cube[chosen_bands(len(cube), band)], "the map")
        return maps.sum(axis=0), np.asarray(is_unseen(maps).any(axis=0)), unit
    if array.ndim > 2:
        raise InputError(f"it has the shape {array.shape}: choose a band")
    check_size(array.size)
    values = float_array(array.ravel() if 1 in array.shape else array, "the map")
    return values, is_unseen(values), unit


def _read_numpy(file: Any, column: Column, is_cube: bool) -> np.ndarray:
    if beginning(file, 2) == b"PK":
        with zipfile.ZipFile(file) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            member = archive.infolist()[pick_column(names, column)]
            check_bytes(member.file_size)
            with archive.open(member) as inner:
                return _read_array_of_numpy(inner, None, is_cube)
    return _read_array_of_numpy(file, column, is_cube)


def _read_array_of_numpy(file: Any, column: Column, is_cube: bool) -> np.ndarray:
    """Its header says whether it is too large."""
    layout = np.lib.format
    is_first = layout.read_magic(file) == (1, 0)
    shape = (layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0)(file)[0]
    check_size(max(shape, default=0) if is_cube or column is not None else math.prod(shape))
    file.seek(0)
    content = layout.read_array(file, allow_pickle=False)
    if content.dtype.names:
        return content[content.dtype.names[pick_column(content.dtype.names, column)]]
    if column is None:
        return content
    table = content.reshape(len(content), -1)
    return table[:, pick_column([str(i) for i in range(table.shape[1])], column)]
