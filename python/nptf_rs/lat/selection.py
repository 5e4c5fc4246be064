"""Event classes and types, and the cuts that the Fermi tools record in a header."""

import re
from typing import Any

from ..arguments.messages import check_choice
from ..arguments.values import whole_number

CLASSES = {
    "source": 128,
    "clean": 256,
    "ultraclean": 512,
    "ultracleanveto": 1024,
    "sourceveto": 2048,
}
TYPES = {
    "front": 1,
    "back": 2,
    **{f"psf{i}": 4 << i for i in range(4)},
    **{f"edisp{i}": 64 << i for i in range(4)},
}


def bits_of(given: Any, known: dict[str, int], kind: str) -> int | None:
    """From gtselect's number, a name of Pass 8, or a list of them."""
    if given is None:
        return None
    total = 0
    for each in given if isinstance(given, list | tuple) and given else [given]:
        if isinstance(each, str):
            check_choice(kind, each.lower(), known)
        total |= (
            known[each.lower()] if isinstance(each, str) else whole_number(each, kind, 1, 2**31)
        )
    return total


def recorded_cuts(header: Any) -> list[tuple[str, str, str]]:
    """The type, the value and the unit of each."""
    numbers = [key[5:] for key in header if re.fullmatch(r"DSTYP\d+", key)]
    return [
        tuple(str(header.get(f"{key}{n}") or "").strip() for key in ("DSTYP", "DSVAL", "DSUNI"))  # type: ignore[misc]
        for n in numbers
    ]


def recorded_bits(header: Any) -> dict[str, int]:
    """By column: EVENT_CLASS and EVENT_TYPE."""
    found = (re.match(r"BIT_MASK\((\w+), *(\d+)", kind) for kind, *_ in recorded_cuts(header))
    return {match[1]: int(match[2]) for match in found if match}
