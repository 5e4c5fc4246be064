"""Reading text as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from ..errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Fortran drops the E of a three-digit exponent, and may write D for E.
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])(?:[dD](?=[+-]?[0-9]+$)|(?=[+-][0-9]{3}$))")


def decode(data: bytes, path: Path, *, strict: bool) -> str:
    """Text with plain newlines. Unless `strict`, undecodable bytes become U+FFFD."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding == "utf-8" and max(even, odd) > min(len(data), 400) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding, errors="strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding.upper()} text. Save the file as UTF-8."
        ) from None
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def parse_number(token: str) -> float:
    """`float`, which also reads Fortran's 0.139-308 and 1D+00."""
    try:
        return float(token)
    except ValueError:
        return float(_FORTRAN_EXPONENT.sub("E", token, count=1))
