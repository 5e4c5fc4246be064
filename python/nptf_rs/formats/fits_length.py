"""Whether a FITS file is whole. Astropy reads what there is, and trusts any size in a header."""

import math
import os
import re
from typing import BinaryIO

from ..errors import InputError

CUT_OFF = "it is cut off, as by a download that broke off"
_BLOCK, _CARD = 2880, 80
_MAX_COUNT = 999
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|PCOUNT|GCOUNT|TFIELDS) *= *([+-]?\d+) *(/|\Z)")


def fits_fault(file: BinaryIO) -> str | None:
    """In words, if a FITS file ends before its headers say that it should."""
    size, place = file.seek(0, os.SEEK_END), 0
    try:
        while place < size:
            file.seek(place)
            if place and not b"XTENSION".startswith(file.read(8)):
                break
            file.seek(place)
            if (length := _length_of_data(file)) is None:
                return f"{CUT_OFF}, within a header"
            if (end := file.tell() + length) > size:
                return f"{CUT_OFF}: it has {size:,} bytes, and its headers promise {end:,} or more"
            place = math.ceil(end / _BLOCK) * _BLOCK
        return None
    finally:
        file.seek(0)


def _length_of_data(file: BinaryIO) -> int | None:
    """Reads one header. `None` if it has no end."""
    numbers: dict[bytes, int] = {}
    while block := file.read(_BLOCK):
        for card in (block[i : i + _CARD] for i in range(0, len(block), _CARD)):
            if match := _SIZE_CARD.match(card):
                numbers.setdefault(match[1], int(match[2]))
            elif card[:8].rstrip(b" \0") == b"END":
                return _length(numbers)
    return None


def _length(numbers: dict[bytes, int]) -> int:
    axes, fields = numbers.get(b"NAXIS", -1), numbers.get(b"TFIELDS", 0)
    lengths = [numbers.get(b"NAXIS%d" % axis, -1) for axis in range(1, min(axes, _MAX_COUNT) + 1)]
    extra, groups, bits = (
        numbers.get(b"PCOUNT", 0),
        numbers.get(b"GCOUNT", 1),
        numbers.get(b"BITPIX"),
    )
    is_sound = max(axes, fields) <= _MAX_COUNT and min(axes, fields, extra, groups, *lengths) >= 0
    if not is_sound or bits not in (8, 16, 32, 64, -32, -64):
        raise InputError("it is damaged: a header does not give the size of its data")
    return abs(bits) // 8 * groups * (extra + math.prod(lengths)) if lengths else 0
