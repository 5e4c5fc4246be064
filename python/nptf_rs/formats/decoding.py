"""Bytes as text."""

import io
import json
from pathlib import Path

from ..errors import InputError


def decode(data: bytes, path: Path, *, strict: bool) -> str:
    """UTF-8, UTF-16 or UTF-32, with plain newlines. Unless `strict`, other bytes become U+FFFD."""
    errors = "strict" if strict else "replace"
    try:
        return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors).read()
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not Unicode text. Save the file as UTF-8."
        ) from None
