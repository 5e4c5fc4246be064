"""What a FITS file says of a map's frame and energies."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.units import ANGLE, ENERGY, factor_to, is_known, parse_unit
from ...arguments.values import Floats
from ...errors import InputError
from ...sky.frames import FRAMES
from ...sky.geometry import FilePixels

PHYSICAL_KEYS = ("LTM1_1", "LTM1_2", "LTM2_1", "LTM2_2", "LTV1", "LTV2")
BAND_TABLES = ("BANDS", "EBOUNDS", "ENERGIES")
_GAP_KEYWORDS = ("BAD_DATA", "BADDATA", "BADVAL", "SENTINEL", "NODATA", "NULLVAL", "MISSING")
_FRAME_OF_WORD = {
    **dict.fromkeys(["G", "GAL", "GALACTIC", "GLON"], "galactic"),
    **dict.fromkeys(["C", "Q", "CEL", "CELESTIAL", "EQU", "EQUATORIAL"], "equatorial"),
    **dict.fromkeys(["ICRS", "FK5", "J2000", "RA"], "equatorial"),
    **dict.fromkeys(["E", "ECL", "ECLIPTIC", "ELON"], "ecliptic"),
    **dict.fromkeys(["S", "SGAL", "SUPERGALACTIC", "SLON"], "supergalactic"),
    **dict.fromkeys(["FK4", "FK4-NO-E", "B1950"], "fk4"),
}


def word(header: Any, *keys: str) -> str:
    """The value of the first of the keys that has one, in capitals."""
    words = (str(header.get(key) or "").strip().upper() for key in keys)
    return next((each for each in words if each not in ("", "UNKNOWN")), "")


def physical_of(header: Any) -> tuple[float, ...]:
    """As `FilePixels` has it: from IRAF's keywords, or else from a WCS that is named PHYSICAL."""

    def number(key: str, usual: float) -> float:
        return float(value) if isinstance(value := header.get(key), int | float) else usual

    letter = next(
        (
            key[7:]
            for key in header
            if re.fullmatch("WCSNAME[A-Z]", key) and word(header, key) == "PHYSICAL"
        ),
        None,
    )
    if letter is None or any(key in header for key in PHYSICAL_KEYS):
        return tuple(map(number, PHYSICAL_KEYS, FilePixels.physical))
    x, y = (1 / (number(f"CDELT{axis}{letter}", 1) or 1) for axis in (1, 2))
    offsets = (
        number(f"CRPIX{axis}{letter}", 0) - scale * number(f"CRVAL{axis}{letter}", 0)
        for axis, scale in ((1, x), (2, y))
    )
    return x, 0.0, 0.0, y, *offsets


def with_standard_angles(header: Any) -> Any:
    """A copy, in which a unit such as "degree" is spelled as wcslib wants it."""
    header = header.copy()
    for key in (key for key in list(header) if re.fullmatch(r"CUNIT\d", key)):
        if (unit := parse_unit(str(header[key]))) is not None and factor_to(unit, ANGLE):
            header[key] = str(unit)
    return header


def stated_unit(text: Any) -> Any:
    """Pipelines put a title in BUNIT, such as "Primary Array": some words, none of them a unit."""
    unit = parse_unit(text)
    if (
        unit is None
        or is_known(unit)
        or not re.fullmatch(r"[A-Za-z]+([ _][A-Za-z]+)+", str(text).strip())
    ):
        return unit
    words = (parse_unit(own) for own in re.findall("[A-Za-z]+", str(text)))
    return unit if any(own is not None and is_known(own) for own in words) else None


def with_marked_gaps(values: Floats, header: Any, is_whole: bool, *others: Any) -> Floats:
    """NaN wherever a value is one that the header, or `others`, name as missing."""
    for mark in (*(header.get(key) for key in _GAP_KEYWORDS), *others):
        if isinstance(mark, str) and re.fullmatch(r"[+-]?\d+\.?\d*([eE][+-]?\d+)?", mark.strip()):
            mark = float(mark)
        if isinstance(mark, int | float) and not isinstance(mark, bool):
            values = np.where(np.isclose(values, mark, 0 if is_whole else 1e-7, 0), np.nan, values)
    return values


def stated_frame(name: str, given: str | None) -> str | None:
    if name and name not in _FRAME_OF_WORD and given is None:
        raise InputError(
            f"its coordinate system {name!r} is unknown. If it is one of these frames, say which "
            f"with `frame`: {', '.join(FRAMES)}"
        )
    stated = _FRAME_OF_WORD.get(name, given)
    if given not in (None, stated):
        raise InputError(f"its header says the {stated} frame, not the {given} one")
    return stated


def healpix_frame(header: Any, given: str | None) -> str | None:
    name, system = word(header, "COORDSYS", "COORDTYP"), word(header, "RADESYS", "RADECSYS")
    # Some tools write RADECSYS into every file, so the user's word outranks it.
    if not name and given is not None:
        return given
    if not name or _FRAME_OF_WORD.get(name) == "equatorial":
        equinox = word(header, "EQUINOX").strip("BJ").removesuffix(".0")
        if (name or system) and equinox not in ("", "2000", "1950") and system != "ICRS":
            raise InputError(f"its equinox is {equinox}, but HEALPix is read only in 2000 or 1950")
        name = "FK4" if name and not system and equinox == "1950" else system or name
    return stated_frame(name, given)


@dataclass(frozen=True)
class Energies:
    """In GeV, with a row for each band."""

    ends: Floats
    are_planes: bool
    """Whether each map holds the values at one energy, and not a total over a band."""


def band_table(file: Any, hdu: Any) -> Any:
    names = (word(hdu.header, "BANDSHDU"), f"{hdu.name}_BANDS", *BAND_TABLES)
    tables = {each.name: each for each in file if not each.is_image}
    return next((tables[name] for name in names if name and name in tables), None)


def column_of(table: Any, *names: str) -> Any:
    """The first of the columns that a table has, in any case, or `None`."""
    columns = {} if table is None else {name.upper(): name for name in table.columns.names}
    return next((table.columns[columns[name]] for name in names if name in columns), None)


def energies_of(header: Any, table: Any, bands: int) -> Energies | None:
    if table is None or len(table.data) != bands:
        return _from_header(header, bands)

    def read(*names: str) -> Floats | None:
        if (column := column_of(table, *names)) is None:
            return None
        usual = "MeV" if table.name == "ENERGIES" else "keV"
        unit = parse_unit(column.unit) or parse_unit("MeV" if column.name == "MeV" else usual)
        factor = factor_to(unit, ENERGY)
        return None if factor is None else np.array(table.data[column.name], float).ravel() * factor

    low = read("E_MIN", "ENERGY_MIN", "ENERGY_TRUE_MIN", "E_TRUE_MIN", "ENERG_LO")
    high = read("E_MAX", "ENERGY_MAX", "ENERGY_TRUE_MAX", "E_TRUE_MAX", "ENERG_HI")
    single = read("ENERGY", "ENERGY_TRUE", "MEV")
    are_planes = table.name == "ENERGIES" or (
        word(table.header, "AXCOLS1").startswith("ENERGY")
        and ("," not in word(table.header, "AXCOLS1"))
    )
    if low is not None and high is not None and not (are_planes and single is not None):
        return Energies(np.column_stack([low, high]), False)
    return None if single is None else Energies(np.column_stack([single, single]), True)


def _from_header(header: Any, bands: int) -> Energies | None:
    """gtexpcube2 writes ln(E / MeV) along the third axis."""
    if word(header, "CTYPE3") == "LOG_ENERGY" and "CDELT3" in header:
        steps = np.arange(1, bands + 1) - header.get("CRPIX3", 1)
        single = np.exp(header.get("CRVAL3", 0) + steps * header["CDELT3"]) / 1000
        return Energies(np.column_stack([single, single]), True)
    if bands == 1 and "E_MIN" in header and "E_MAX" in header and "EUNIT" in header:
        factor = factor_to(parse_unit(header["EUNIT"]), ENERGY) or np.nan
        ends = factor * np.array([[header["E_MIN"], header["E_MAX"]]], float)
        return Energies(ends, bool(ends[0, 0] == ends[0, 1])) if np.isfinite(factor) else None
    return None
