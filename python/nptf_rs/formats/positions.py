"""A table of sources' positions, from a file or from memory."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..runtime.files import as_path
from ..sky import frames
from .decoding import decode
from .opening import is_fits, opened

# Names without their case and punctuation. The first pair that a table has counts.
_PAIRS = {
    "equatorial": "ra dec, raj2000 dej2000, raj2000 decj2000, raicrs deicrs, radeg dedeg, "
    "radeg decdeg, ra de",
    "galactic": "glon glat, l b, lii bii",
    None: "lon lat",
}
_NAMES = ("sourcename", "name", "iauname", "mainid", "source", "id", "number")
_NO_COLUMNS = (
    "it needs the columns ra and dec, or glon and glat, or lon and lat in the map's own "
    "coordinates, but it has {}"
)


@dataclass(frozen=True)
class Positions:
    names: list[str]
    lon: Floats
    lat: Floats
    frame: str | None
    """`None` for the coordinates of the map that they are used with."""

    def in_frame(self, frame: str | None) -> tuple[Floats, Floats]:
        if self.frame is None:
            return self.lon, self.lat
        galactic = frames.directions(self.lon, self.lat) @ frames.rotation(self.frame)
        return frames.lon_lat(galactic @ frames.rotation(frame).T)


def positions_of(given: Any) -> Positions:
    """From a file, a `SkyCoord`, or a table of Astropy, Polars or pandas, or a mapping."""
    if isinstance(given, Positions):
        return given
    if isinstance(given, str | os.PathLike):
        with opened(path := as_path(given)) as file:
            if is_fits(file):
                return _in_fits(file)
            return _in_columns(_text_columns(decode(file.read(), path, strict=False)))
    if hasattr(given, "galactic"):
        lon, lat = (np.ravel(own.deg) for own in (given.galactic.l, given.galactic.b))
        return Positions(_numbers(lon.size), lon, lat, "galactic")
    names = list(given) if isinstance(given, Mapping) else getattr(given, "columns", None)
    if names is None:
        raise InputError(f"a catalog must be a table of positions or its file, not {given!r:.60}")
    try:
        return _in_columns({str(name): given[name] for name in names})
    except InputError as error:
        raise InputError(f"the catalog cannot be read: {error}") from None


def _in_fits(file: Any) -> Positions:
    from astropy.io import fits
    from astropy.table import Table

    with fits.open(file) as extensions:
        tables = [own for own in extensions if not own.is_image]
        if not tables:
            raise InputError("it holds no table")
        own = next((own for own in tables if _pair_in(own.columns.names)), tables[0])
        return _in_columns(Table.read(own, unit_parse_strict="silent").columns)


def _text_columns(text: str) -> Mapping[str, Any]:
    from astropy.io import ascii

    lines = [line for line in text.split("\n") if line.strip(" \t,;|")]
    if lines[:1] and lines[0].startswith("# %ECSV"):
        return ascii.read(lines, format="ecsv").columns
    for place, line in enumerate(lines):
        separator = next((mark for mark in ";\t|," if mark in line), " ")
        header = line.lstrip("# ")
        if _pair_in(header.split(separator)):
            rows = [header, *lines[place + 1 :]]
            options = {"delimiter": separator, "converters": {"*": str}, "fast_reader": False}
            return ascii.read(rows, format="basic", guess=False, **options).columns
    raise InputError(_NO_COLUMNS.format(repr(lines[0][:80]) if lines else "none"))


def _key(name: str) -> str:
    """A unit in brackets is no part of it."""
    return re.sub(r"[\[(].*|[\W_]", "", name).casefold()


def _pair_in(names: Any) -> tuple[str, str, str | None] | None:
    known = {_key(name): name for name in reversed(list(names))}
    for frame, pairs in _PAIRS.items():
        for lon, lat in map(str.split, pairs.split(",")):
            if lon in known and lat in known:
                return known[lon], known[lat], frame
    return None


def _in_columns(columns: Mapping[str, Any]) -> Positions:
    """A row without a position is left out."""
    if not (pair := _pair_in(columns)):
        raise InputError(_NO_COLUMNS.format(", ".join(list(columns)[:12]) or "none"))
    lon = _degrees(columns[pair[0]], pair[0], pair[2] == "equatorial")
    lat = _degrees(columns[pair[1]], pair[1], False)
    if lon.shape != lat.shape:
        raise InputError(f"its columns {pair[0]} and {pair[1]} differ in length")
    if pair[2] and np.any(is_off := np.abs(lat) > 90):
        raise InputError(
            f"row {is_off.argmax() + 1} has {pair[1]} = {lat[is_off][0]:g}, past a pole"
        )
    known = {_key(name): name for name in columns}
    names = next((_texts(columns[known[key]]) for key in _NAMES if key in known), None)
    names, rows = names or _numbers(lon.size), np.flatnonzero(np.isfinite(lon + lat))
    return Positions([names[row] for row in rows], lon[rows], lat[rows], pair[2])


def _numbers(count: int) -> list[str]:
    return [str(row) for row in range(1, count + 1)]


def _texts(column: Any) -> list[str]:
    cells = (None if own is np.ma.masked else own for own in column)
    return [
        ""
        if own is None
        else (own.decode(errors="replace") if isinstance(own, bytes) else str(own)).strip()
        for own in cells
    ]


def _degrees(column: Any, name: str, is_ra: bool) -> Floats:
    """A plain number is in degrees, unless the column says otherwise. RA in parts is in hours."""
    from astropy import units
    from astropy.coordinates import Angle

    stated = getattr(column, "unit", None) or "".join(re.findall(r"[\[(](.*)[\])]", name))
    word = str(stated).strip().lower()
    unit = {
        "": "deg",
        "degrees": "deg",
        "°": "deg",
        "j2000": "deg",
        "icrs": "deg",
        "radians": "rad",
    }.get(word, word)
    unit = "hourangle" if unit in ("h", "hr", "hour", "hours") else unit

    def factor() -> float:
        try:
            return float(units.Unit(unit).to("deg"))
        except ValueError:
            raise InputError(f"its column {name} is in {stated}, which is no angle") from None

    if np.asarray(column).dtype.kind in "fiu":
        values = np.ma.masked_array(np.asarray(column, float), getattr(column, "_mask", False))
        return values.filled(np.nan).ravel() * factor()

    def parsed(row: int, text: str) -> float:
        text = text.replace("\u2212", "-")
        try:
            if re.search(r"\d[:\shd°]", text):
                return float(
                    Angle(text, "hourangle" if is_ra and not re.search("[d°]", text) else "deg").deg
                )
            value = float(text or "nan")
        except ValueError:
            raise InputError(f"row {row} has {name} = {text!r:.40}, which is no angle") from None
        return value * factor()

    return np.array([parsed(*own) for own in enumerate(_texts(column), 1)])
