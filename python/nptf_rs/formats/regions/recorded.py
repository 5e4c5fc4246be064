"""The cuts in position that CIAO and the XMM-Newton tools record in an image's header."""

import itertools
import re
from typing import Any

import numpy as np

from ...arguments.messages import warn
from ...arguments.values import Flags
from ...errors import InputError
from ...sky.geometry import Geometry
from ..fits.headers import word
from .planes import Planes, Term, union_of
from .shapes import Shape
from .tables import terms_of
from .text import terms_in

_IN_SKY_PIXELS = re.compile(r"(SKY|POS)?(\( *X *, *Y *\))?")
# A pixel that a cut passes through has lost photons too. One that it only grazes is kept.
_INSET = 0.44


def within_recorded_regions(file: Any, header: Any, geometry: Geometry) -> Flags | None:
    """The flat pixels that lie wholly within them, or `None` if there are none."""
    numbers = [key[5:] for key in header if re.fullmatch(r"DSTYP\d+", key)]
    numbers = [n for n in numbers if _is_of_position(word(header, f"DSTYP{n}"))]
    is_of_detector = word(header, "CTYPE1P", "CTYPE1L") not in ("", "X")
    if not numbers or geometry.file is None or is_of_detector:
        return None
    # Merged data have several sets of cuts, each of which lists only how it differs from the first.
    sets = {own[1] for key in header if (own := re.fullmatch(r"(\d*)DS(VAL|REF)\d+", key))}
    inside = np.ones(geometry.size, bool)
    try:
        for within in itertools.product((-_INSET, _INSET), repeat=2):
            planes = Planes(geometry, within)
            held = (
                [union_of(_terms(file, header, own, n, planes), geometry.size) for n in numbers]
                for own in sets
            )
            inside &= np.any([np.all(own, axis=0) for own in held], axis=0)
    except (InputError, KeyError, ValueError) as error:
        warn(
            f"the header of {geometry.origin} records a cut in position that cannot be read, so "
            f"mask what it left out: {error}"
        )
        return None
    if not inside.any():
        warn(f"the cut that {geometry.origin} records holds none of its pixels, and is ignored")
    return inside if inside.any() else None


def _is_of_position(kind: str) -> bool:
    return kind in ("X", "Y") or bool(kind and _IN_SKY_PIXELS.fullmatch(kind))


def _terms(file: Any, header: Any, prefix: str, number: str, planes: Planes) -> list[Term]:
    value, table = (
        word(header, f"{prefix}DS{key}{number}", f"DS{key}{number}") for key in ("VAL", "REF")
    )
    plane, kind = planes.pixels(True), word(header, f"DSTYP{number}")
    if value == "TABLE":
        return terms_of(file[table.lstrip(":")], plane)
    if kind not in ("X", "Y"):
        return list(terms_in(value.lower() or "field()", None, planes))
    terms: list[Term] = []
    for low, _, high in (own.strip("()[] ").partition(":") for own in value.split(",")):
        ends, all_along = np.array([float(low or -1e9), float(high or 1e9)]), np.array([-1e9, 1e9])
        x, y = (ends, all_along) if kind == "X" else (all_along, ends)
        terms.append([(plane, Shape("rectangle", False, x, y, np.zeros(0), np.zeros(1)))])
    return terms
