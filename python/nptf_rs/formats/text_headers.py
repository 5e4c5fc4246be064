"""The names and units above the columns of a text file."""

import re
from typing import Any

from ..arguments import units

PIXEL_COLUMNS = ("pix", "pixel", "ipix")
# Many a column's name is also some unit's, so only these kinds count.
_KINDS = (
    *(units.COUNTS, units.EXPOSURE, units.FLUX, units.INTENSITY, f"{units.INTENSITY} MeV-1"),
    *(units.ENERGY, units.ANGLE, "sr-1", "s", "s-1"),
)


def unit_in(field: str) -> Any:
    """That which a field is, or has in brackets, or `None`."""
    bracketed = re.fullmatch(r"[^\[(/]*[\[(](.+)[\])]", field)
    text = bracketed[1] if bracketed else field
    if (
        (len(text) == 1 and not (bracketed and text == "s"))
        or len(text) > 60
        or text.lower() in PIXEL_COLUMNS
    ):
        return None
    unit = units.parse_unit(text)
    is_usual = unit is not None and any(units.factor_to(unit, kind) for kind in _KINDS)
    return unit if is_usual else None


def names_and_units(headers: list[list[str]], count: int) -> tuple[list[str], list[Any]]:
    """A unit may stand under its column's name, or beside it in brackets."""
    if not headers:
        return [str(i) for i in range(count)], [None] * count
    if count > 1 and len(headers) > 1 and all(headers[-2]) and _is_row_of_units(*headers[-2:]):
        return headers[-2], [unit_in(field) for field in headers[-1]]
    return headers[-1], [
        unit_in(name) if name.endswith((")", "]")) else None for name in headers[-1]
    ]


def _is_row_of_units(above: list[str], row: list[str]) -> bool:
    def names_pixels(fields: list[str]) -> bool:
        return any(field.lower() in PIXEL_COLUMNS for field in fields)

    # "pixel" and "counts" are as likely to be names, under a title.
    if names_pixels(row) and not names_pixels(above):
        return False
    if any(
        name.lower() in PIXEL_COLUMNS and not under for name, under in zip(above, row, strict=True)
    ):
        return True
    blanks = ("", "-", "1", "none", "index", "id", *PIXEL_COLUMNS)
    return all(unit_in(each) is not None or each.strip("[]()").lower() in blanks for each in row)
