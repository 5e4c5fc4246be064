"""Text maps: one pixel a line, in one or more columns, perhaps under a header."""

import contextlib
import itertools
import operator
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..sky.geometry import nside_of
from ..sky.maps import UNSEEN
from .choices import Column, pick_column
from .opening import UnreadableError
from .text_headers import PIXEL_COLUMNS, names_and_units, unit_in

_MAX_LINES, _MAX_TITLES = 13_000_000, 1000
_PADDING = ' \t,;|"\x1a'
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ("", "na", "n/a", "null", "none", "--", "unseen"), UNSEEN
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
# Fortran drops the E of a three-digit exponent, and may write D for E.
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])(?:[dD](?=[+-]?[0-9]+$)|(?=[+-][0-9]{3}$))")
# What a spreadsheet or Microsoft's C writes for a value that it could not give. It is no comment.
_FAILED_CELL = re.compile(
    r"(?<![^\s,;|\"])(#[¡¿]?[A-ZÀ-Ý][A-ZÀ-Ý0-9/_.]+[!?]|#N/?[ADV]|[+-]?1\.#[A-Z]{3,4}\d*)"
    r"(?![^\s,;|\"])"
)
_COMMENT = re.compile(r"\s*#+[^#]*[^#\s,;|]")


@dataclass(frozen=True)
class _Table:
    cells: np.ndarray
    """As text."""
    places: Integers
    """Of each row among the file's lines, from 0."""
    names: list[str]
    units: list[Any]


def parse_number(token: str) -> float:
    """`float`, which also reads Fortran's 0.139-308 and 1D+00."""
    return float(_FORTRAN_EXPONENT.sub("E", token, count=1))


def read_text_map(text: str, column: Column, is_map: bool = True) -> tuple[Floats, Any]:
    """The values, with UNSEEN in the gaps, and their unit. In a map a line's place matters."""
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"it is too large: the limit for text is {_MAX_LINES:,} lines")
    text = text.replace("\u2212", "-").replace("\xa0", " ").replace("\ufeff", "")
    if "#" in text:
        text = _FAILED_CELL.sub("NA", text)
        lines, content = text.split("\n"), re.sub("#.*", "", text).split("\n")
    else:
        lines = content = text.split("\n")
    table = _table(lines, np.fromiter(content, object))
    cells, places, names = table.cells, table.places, table.names
    if len(cells) == 1 and column is None:
        return _numbers(cells[0], places.repeat(cells.size)), None
    index = next((i for i, name in enumerate(names) if name.casefold() in PIXEL_COLUMNS), None)
    if column is None and index is not None and len(names) == 2:
        column = 1 - index
    if column is None and index is not None and len(names) == 1:
        raise InputError(f"it has values only in its column {names[0]!r}, which numbers the pixels")
    if column is None and names == ["0", "1"]:
        raise InputError(
            f"line {places[0] + 1} has two columns: choose one with `column`. "
            "If a comma in it is a decimal mark, save the file with points."
        )
    chosen = pick_column(names, column)
    values = _numbers(cells[:, chosen], places)
    if index is None and is_map:
        _refuse_lost_lines(places, lines, bool(np.any(values == UNSEEN)))
    if index is None or index == chosen:
        return values, table.units[chosen]
    pixels = _numbers(cells[:, index], places)
    order = np.argsort(pixels)
    if not np.array_equal(pixels[order], np.arange(pixels.size)):
        raise InputError(f"its column {names[index]!r} must list each pixel from 0 on exactly once")
    return values[order], table.units[chosen]


def _refuse_lost_lines(places: Integers, lines: list[str], has_gaps: bool) -> None:
    """A line without a number may be a pixel whose value is lost, and would move all the later
    ones. A whole HEALPix map has lost none, unless it has other gaps."""
    is_whole, steps, suspects = nside_of(len(places)) is not None, np.diff(places), []
    is_evenly_spaced = len(steps) > 1 and not np.ptp(steps)
    if not is_evenly_spaced and (has_gaps or not is_whole):
        skipped = np.setdiff1d(np.arange(places[0], places[-1]), places)
        suspects = [place for place in skipped if has_gaps or not _COMMENT.match(lines[place])]
    above = [place for place in range(places[0]) if not _COMMENT.match(lines[place])]
    is_name = len(above) == 1 and re.match(r"\W*[A-Za-z_]{2}(?!r:\d)", lines[above[0]])
    if not is_whole and nside_of(len(places) + 1) and above and not is_name:
        suspects += above[-1:]
    if suspects:
        raise InputError(
            f"line {suspects[0] + 1} is not a number, and may be a missing pixel or none at all: "
            "remove it, or add a column `pixel`"
        )


def _table(lines: list[str], content: np.ndarray) -> _Table:
    """`content` is the lines without their comments."""
    stripped = map(str.strip, content, itertools.repeat(_PADDING))
    places = np.flatnonzero(np.fromiter(stripped, bool))
    # Titles stand at the top, so a line near the end shows how the fields are separated.
    late = re.sub(r'"[^"]*"', "0", "".join(content[places[4 * len(places) // 5 :][:1]])).strip()
    separator = next((mark for mark in ";\t|," if mark in late), None)

    def split(rows: Any) -> np.ndarray:
        return np.loadtxt(rows, object, None, separator, quotechar='"', ndmin=2)

    def fields(line: str) -> list[str]:
        return [field.strip() for field in split([line])[0]] if line.strip() else []

    starts = (
        row for row, line in enumerate(content[places[:_MAX_TITLES]]) if _is_data(fields(line))
    )
    if (first := next(starts, None)) is None:
        raise UnreadableError("it holds no numbers")
    places = places[first:]
    try:
        cells = split(rows := iter(content[places].tolist()))
    except ValueError:
        place = places[-1 - operator.length_hint(rows)]
        raise UnreadableError(
            f"line {place + 1} has {len(fields(content[place]))} columns, but the lines before it "
            f"have {len(fields(content[places[0]]))}"
        ) from None
    # Spreadsheets pad every line with the same empty fields.
    used = [place for place, own in enumerate(cells.T) if any(map(str.strip, own))]
    above = [fields(line.lstrip("# ")) for line in lines[: places[0]] if line.strip(_PADDING)]
    headers = [own for own in above if len(own) > used[-1] and not any(own[cells.shape[1] :])]
    names, units = names_and_units([[own[i] for i in used] for own in headers], len(used))
    if len(used) == 1 and above:
        # A lone column's header may have been split at its spaces.
        units = [unit_in(" ".join(above[-1]))]
    return _Table(cells[:, used], places, names, units)


def _parsed(field: str) -> float | None:
    with contextlib.suppress(ValueError):
        return parse_number(field.strip().replace(",", "."))
    return _WORDS.get(field.strip().lower())


def _is_data(fields: list[str]) -> bool:
    """Whether at least half of the fields are numbers."""
    values = [_parsed(field) for field in fields if field]
    is_blank = len(fields) > 1 and set(values) == {UNSEEN}
    return not is_blank and 0 < len(values) >= 2 * values.count(None)


def _numbers(cells: np.ndarray, places: Integers) -> Floats:
    with contextlib.suppress(ValueError):
        return np.fromiter(map(float, cells.tolist()), float)
    parsed = {cell: _parsed(cell) for cell in dict.fromkeys(cells)}

    def refusal(cell: str, words: str) -> InputError:
        return UnreadableError(f"line {places[np.argmax(cells == cell)] + 1}: {words}")

    commas = [cell for cell in parsed if "," in cell]
    has_points = any("." in cell for cell in parsed)
    if commas and (has_points or all(_THOUSANDS.fullmatch(cell.strip()) for cell in commas)):
        raise refusal(
            commas[0],
            f"the comma in {commas[0]!r} may mark decimals or thousands. "
            "Save the numbers with decimal points and no separators",
        )
    for cell in (cell for cell, value in parsed.items() if value is None):
        raise refusal(cell, f"{cell.strip()[:40]!r} is not a number")
    return np.array([parsed[cell] for cell in cells])
