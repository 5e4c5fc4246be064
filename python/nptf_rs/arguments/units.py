"""Units in files and on Astropy quantities. Astropy is imported only once there is one."""

import re
import warnings
from typing import Any

import numpy as np

from ..errors import InputError

ANGLE, SOLID_ANGLE, ENERGY, DISTANCE = "deg", "sr", "GeV", "kpc"
COUNTS, EXPOSURE, FLUX, INTENSITY = "", "cm2 s", "cm-2 s-1", "cm-2 s-1 sr-1"
ENERGY_FLUX, LUMINOSITY, AREA, TIME = "erg cm-2 s-1", "erg s-1", "cm2", "s"
PER_ERG = "erg-1"

_NO_UNIT = ("", "-", "1", "unknown", "none", "n/a", "na", "dimensionless", "unitless", "arbitrary")
_QUANTITY = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*((?![eE][+-]?\d)[^\s\d.,].*)"
)
_ARC_MARKS = {"'": "arcmin", '"': "arcsec", "''": "arcsec"}
_SPELLINGS = {
    r"counts?|cn?ts?|events?|photons?|phot|phs|number": "ph",
    r"pixels?|bins?": "pix",
    r"seconds?|secs?": "s",
    r"steradians?|ster|str": "sr",
    r"degrees?": "deg",
    r"ergs?": "erg",
    r"arcsec(ond)?s": "arcsec",
    r"arcmin(ute)?s": "arcmin",
    **{prefix + "ev": prefix + "eV" for prefix in "kMGT"},
}


def parse_unit(text: Any) -> Any:
    """`None` for words that name no unit. One that is not understood converts to nothing."""
    if text is None or str(text).strip().lower() in _NO_UNIT:
        return None
    if not isinstance(text, str):
        return text
    from astropy import units

    plain = (text.lower() if text.isupper() else text).strip(" []").replace("·", " ")
    for words, name in _SPELLINGS.items():
        plain = re.sub(rf"(?i)(?<![a-z])({words})(?![a-z])", name, plain)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unit = units.Unit(re.sub(r"(?<=\d)(?=[a-df-z])", " ", plain), parse_strict="silent")
        return unit if is_known(unit) else units.Unit(text, parse_strict="silent")


def parse_quantity(text: Any) -> Any:
    """`None` unless it is a text of a number and then a unit."""
    found = isinstance(text, str) and _QUANTITY.fullmatch(text.replace("\u2212", "-").strip())
    if not found:
        return None
    words = _ARC_MARKS.get(found[2], found[2])
    unit = parse_unit(f"ph {words}" if words.startswith("/") else words)
    if unit is None or not is_known(unit):
        raise InputError(f"{found[2]!r:.40} is not a unit that Astropy knows")
    return float(found[1]) * unit


def is_known(unit: Any) -> bool:
    return type(unit).__name__ != "UnrecognizedUnit"


def unit_of(value: Any) -> Any:
    """That of a quantity, a map or a table's column."""
    return parse_unit(getattr(value, "unit", None)) if isinstance(value, np.ndarray) else None


def factor_to(unit: Any, wanted: Any) -> float | None:
    """`None` if there is none. Photons and pixels are mere numbers."""
    from astropy import units

    def bare(one: Any) -> Any:
        one = units.Unit(one)
        parts = zip(one.bases, one.powers, strict=True)
        kept = [(base, p) for base, p in parts if base not in (units.ph, units.ct, units.pix)]
        return units.CompositeUnit(one.scale, [base for base, _ in kept], [p for _, p in kept])

    try:
        return float(bare(unit).to(bare(wanted))) if is_known(unit) else None
    except (ValueError, TypeError, AttributeError):
        return None


def factor_of(unit: Any, wanted: Any, name: str, advice: str = "") -> float:
    """A number without a unit is taken to be in the one wanted."""
    if unit is None:
        return 1.0
    if (factor := factor_to(unit, wanted)) is None:
        goal = str(wanted) or "a plain number"
        raise InputError(f"{name} is in {str(unit)!r}, which cannot be converted to {goal}{advice}")
    return factor


def in_unit(value: Any, wanted: str, name: str) -> Any:
    """A quantity, or a list that holds some, as plain numbers. Anything else stays as it is."""
    if isinstance(value, list | tuple) and value and any(map(_is_array, value[:1000])):
        return [in_unit(each, wanted, name) for each in value]
    if (unit := unit_of(value)) is None:
        return value
    return (np.asarray(value) * factor_of(unit, wanted, name))[()]


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def is_in(value: Any, wanted: str) -> bool:
    """Whether it is a quantity that converts to that unit."""
    return (unit := unit_of(value)) is not None and factor_to(unit, wanted) is not None


def is_per_area(unit: Any) -> bool:
    """Whether it is per solid angle."""
    if unit is None or not is_known(unit):
        return False
    parts = unit.decompose()
    return any(str(b) == "rad" and p == -2 for b, p in zip(parts.bases, parts.powers, strict=True))
