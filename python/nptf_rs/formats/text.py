"""Text maps: one pixel a line, in one or more columns, perhaps under a header."""

import csv
import itertools
import re
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..sky.geometry import nside_of
from ..sky.maps import UNSEEN
from .choices import Column, pick_column
from .decoding import parse_number
from .text_headers import PIXEL_COLUMNS, names_and_units, unit_in

_TRUTH = {"true": "1", "false": "0"}
_GAPS = ("", "na", "n/a", "null", "none", "--", "unseen")
_MAX_LINES = 13_000_000
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")

# What a spreadsheet, in any language, or Microsoft's C writes for a value that it could not give.
_FAILED_CELL = re.compile(
    r"(?<![^\s,;|\"])(#[¡¿]?[A-ZÀ-Ý][A-ZÀ-Ý0-9/_.]+[!?]|#N/?[ADV]|Err:\d{3}|[+-]?1\.#[A-Z]{3,4}\d*)"
    r"(?![^\s,;|\"])"
)
_COMMENT = re.compile(r"\s*#+[^#]*[^#\s,;|]")

_Row = tuple[int, list[str]]


def read_text_map(text: str, column: Column, is_map: bool = True) -> tuple[Floats, Any]:
    """The values, with UNSEEN in the gaps, and their unit. In a map a line's place matters."""
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"it is too large: the limit for text is {_MAX_LINES:,} lines")
    names, units, rows = _split_table(text)
    if len(rows) == 1 and column is None:
        return _numbers([(rows[0][0], field) for field in rows[0][1]]), None
    index = next((i for i, name in enumerate(names) if name.casefold() in PIXEL_COLUMNS), None)
    if column is None and index is not None and len(names) == 2:
        column = 1 - index
    if column is None and index is not None and len(names) == 1:
        raise InputError(f"it has values only in its column {names[0]!r}, which numbers the pixels")
    if column is None and names == ["0", "1"]:
        raise InputError(
            f"line {rows[0][0]} has two columns: choose one with `column`. "
            "If a comma in it is a decimal mark, save the file with points."
        )
    chosen = pick_column(names, column)
    values = _numbers([(line, fields[chosen]) for line, fields in rows])
    if index is None and is_map:
        _refuse_lost_lines(rows, text.split("\n"), bool(np.any(values == UNSEEN)))
    if index is None or index == chosen:
        return values, units[chosen]
    pixels = _numbers([(line, fields[index]) for line, fields in rows])
    order = np.argsort(pixels)
    if not np.array_equal(pixels[order], np.arange(pixels.size)):
        raise InputError(f"its column {names[index]!r} must list each pixel from 0 on exactly once")
    return values[order], units[chosen]


def _refuse_lost_lines(rows: list[_Row], lines: list[str], has_gaps: bool) -> None:
    """A line without a number may be a pixel whose value is lost, and would move all the later
    ones. A whole HEALPix map has lost none, unless it has other gaps."""
    is_whole = nside_of(len(rows)) is not None
    steps = [(before, line) for (before, _), (line, _) in itertools.pairwise(rows)]
    is_evenly_spaced = len({line - before for before, line in steps}) == 1 and len(steps) > 1
    skipped = (number for before, line in steps for number in range(before + 1, line))
    suspects = [n for n in skipped if has_gaps or not _COMMENT.match(lines[n - 1])]
    if is_evenly_spaced or (is_whole and not has_gaps):
        suspects = []
    above = [n for n in range(1, rows[0][0]) if not _COMMENT.match(lines[n - 1])]
    is_name = len(above) == 1 and re.match(r"\W*[A-Za-z_]{2}", lines[above[0] - 1])
    if not is_whole and nside_of(len(rows) + 1) and above and not is_name:
        suspects += above[-1:]
    if suspects:
        raise InputError(
            f"line {suspects[0]} is not a number, and may be a missing pixel or none at all: "
            "remove it, or add a column `pixel`"
        )


def _split_table(text: str) -> tuple[list[str], list[Any], list[_Row]]:
    """The columns' names and units, and the fields of each line of numbers."""
    text = text.replace("\u2212", "-").replace("\xa0", " ")
    text = _FAILED_CELL.sub("NA", text) if "#" in text or "Err:" in text else text
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;|"')]
    content = [(n, kept) for n, line in lines if (kept := line.partition("#")[0]).strip(' \t,;|"')]
    # Titles stand at the top, so the end of the file shows how its fields are separated.
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for _, line in content[-50:]]
    votes = {mark: sum(mark in line for line in sample) for mark in ";\t|,"}
    delimiter = next((mark for mark, seen in votes.items() if 2 * seen > len(sample)), None)

    def split(line: str) -> list[str]:
        if '"' in line:
            fields = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        else:
            fields = line.split(delimiter)
        return [field.strip() for field in fields]

    rows = [(number, split(line)) for number, line in content]
    first = next((i for i, (_, fields) in enumerate(rows) if _is_data(fields)), None)
    if first is None:
        raise InputError("it holds no numbers")
    above = [split(line.lstrip("# ")) for number, line in lines if number < rows[first][0]]
    rows = rows[first:]
    # Spreadsheets pad every line with the same empty fields.
    used = sorted({i for _, fields in rows for i, field in enumerate(fields) if field})
    for number, fields in rows:
        if len(fields) <= used[-1]:
            raise InputError(
                f"line {number} has {len(fields)} columns, but others have {used[-1] + 1}"
            )
    widest = max(len(fields) for _, fields in rows)
    headers = [each for each in above if len(each) > used[-1] and not any(each[widest:])]
    names, units = names_and_units([[each[i] for i in used] for each in headers], len(used))
    if len(used) == 1 and above:
        # A lone column's header may have been split at its spaces.
        units = [unit_in(" ".join(above[-1]))]
    return names, units, [(number, [fields[i] for i in used]) for number, fields in rows]


def _parse(field: str) -> float:
    if field.lower() in _GAPS:
        return UNSEEN
    return parse_number(_TRUTH.get(field.lower(), field).replace(",", "."))


def _is_data(fields: list[str]) -> bool:
    """Whether at least half of the fields are numbers."""
    numbers = 0
    if len(fields) > 1 and all(field.lower() in _GAPS for field in fields):
        return False
    for field in filter(None, fields):
        try:
            _parse(field)
        except ValueError:
            continue
        numbers += 1
    return numbers > 0 and 2 * numbers >= sum(map(bool, fields))


def _numbers(fields: list[tuple[int, str]]) -> Floats:
    commas = [(line, field) for line, field in fields if "," in field]
    has_points = any("." in field for _, field in fields)
    if commas and (has_points or all(_THOUSANDS.fullmatch(field) for _, field in commas)):
        raise InputError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or thousands. "
            "Save the numbers with decimal points and no separators."
        )
    values = np.empty(len(fields))
    for place, (line, field) in enumerate(fields):
        try:
            values[place] = _parse(field)
        except ValueError:
            raise InputError(f"line {line}: {field[:40]!r} is not a number") from None
    return values
