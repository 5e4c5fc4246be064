"""A fit's file with some of its values changed, as `--set` asks."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from .sections import read_toml


def changed_text(path: Path, changes: Sequence[str]) -> str:
    """Each change is KEY=VALUE. The comments stay, since the run keeps this text."""
    import tomlkit

    document = tomlkit.parse(read_toml(path).text)
    for change in changes:
        try:
            _apply(document, change)
        except (
            tomlkit.exceptions.TOMLKitError,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
        ):
            raise InputError(
                f"--set {change!r} does not fit {path}. Write KEY=VALUE, where the key has dots "
                "between its tables, and a list's entries count from 0"
            ) from None
    return tomlkit.dumps(document)


def _apply(document: Any, change: str) -> None:
    import tomlkit

    key, text = (own.strip() for own in change.split("=", 1))
    names, nested = [], tomlkit.parse(f"{key} = 0").unwrap()
    while isinstance(nested, dict):
        ((name, nested),) = nested.items()
        names.append(name)
    try:
        value = tomlkit.value(text)
    except tomlkit.exceptions.TOMLKitError:
        # The shell has taken the quotes from a file's name or a quantity.
        if not text or text[0] in "[{\"'":
            raise
        value = tomlkit.string(text)
    for name in names[:-1]:
        if not isinstance(document, list) and name not in document:
            document[name] = tomlkit.inline_table()
        document = document[int(name) if isinstance(document, list) else name]
    document[int(names[-1]) if isinstance(document, list) else names[-1]] = value


def folder_suffix(changes: Sequence[str]) -> str:
    """So that each variant of a file has a folder of its own."""
    words = re.findall(r"[A-Za-z_]\w*", changes[0].partition("=")[0], re.ASCII) if changes else []
    digest = zlib.crc32("\n".join(changes).encode(errors="replace"))
    return f"_{''.join(words[-1:])[:30]}_{digest:08x}" if changes else ""
