"""Reading a TOML file, with errors that name the place."""

import difflib
import json
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..arguments.units import parse_quantity
from ..errors import InputError
from ..formats.decoding import decode

NUMBER = (int, float)
REQUIRED: Any = object()
_KIND_NAMES = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
# What the library tells a Python user, as someone with a file would do it.
_ADVICE = {
    "give the right one to read_map as `unit`": 'write { file = "...", unit = "..." }',
    r"use nptf_rs\.resample, or `resample` in the TOML file": (
        'write { file = "...", resample = true }'
    ),
    r"nptf_rs\.lat(?: or bin_events)?": "a [lat] table",
    r"give that to Sky, or in \[data\]": "give that in [data]",
    r"(?<=give )(\w+)=True\b": r"\1 = true",
    r"(?<=give )(\w+)=False\b": r"\1 = false",
    r"smooth_shapes=False": "smooth_shapes = false",
}
_MAX_BYTES = 10_000_000


class PlacedError(InputError):
    """An error that already names its place in the file."""


def _text_of(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is over 10 MB, which is too large for a fit's TOML file")
    return decode(data, path, strict=True)


def read_toml(path: Path, text: str | None = None) -> "Section":
    """Any `text` is taken to be the file's."""
    text = _text_of(path) if text is None else text
    try:
        return Section(tomllib.loads(text), (), path, text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write any path with / or in single quotes." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


class Section:
    """A table of the file."""

    def __init__(
        self,
        values: dict[str, Any],
        keys: tuple[str, ...],
        path: Path,
        text: str,
        layers: "tuple[dict[str, Any], Section] | None" = None,
    ) -> None:
        self.values, self.keys, self.path, self.text = values, keys, path, text
        self._own, self._defaults = layers or (values, self)

    def with_values(self, values: dict[str, Any], defaults: "Section") -> "Section":
        """This table with some of its `values` taken from `defaults`, where errors will point."""
        return Section(values, self.keys, self.path, self.text, (self.values, defaults))

    def _owner(self, key: str | None) -> "Section":
        return self._defaults if key not in self._own and key in self._defaults.values else self

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str | None, message: str) -> PlacedError:
        keys = self.keys if key is None else (*self._owner(key).keys, key)
        line = _line_of(self.text, keys)
        dotted = ".".join(
            k if re.fullmatch(r"[\w-]+", k) else json.dumps(k, ensure_ascii=False) for k in keys
        )
        place = ", ".join(filter(None, [str(self.path), f"line {line}" if line else "", dotted]))
        for python, toml in _ADVICE.items():
            message = re.sub(python, toml, message)
        return PlacedError(f"{place}: {message}")

    @contextmanager
    def blamed(self, key: str | None = None) -> Iterator[None]:
        """Puts this place in front of an error from the library."""
        try:
            yield
        except PlacedError:
            raise
        except InputError as error:
            raise self.error(key, str(error)) from None

    def allow(self, *keys: str) -> "Section":
        for key in self.values:
            if key not in keys:
                raise self.error(
                    key,
                    "unknown key. The nearest valid key is "
                    f"{_nearest(key, keys)!r}; all are: {', '.join(keys)}",
                )
        return self

    def get(self, key: str, kinds: type | tuple[type, ...], default: Any = REQUIRED) -> Any:
        if key not in self.values:
            if default is REQUIRED:
                raise self.error(None, f"the key {key!r} is missing")
            return default
        value, kinds = self.values[key], kinds if isinstance(kinds, tuple) else (kinds,)
        if float in kinds and str not in kinds and (quantity := self.quantity(key)) is not None:
            return quantity
        if type(value) not in kinds:
            wanted = [_KIND_NAMES[kind] for kind in kinds if not (kind is int and float in kinds)]
            raise self.error(key, f"expected {' or '.join(wanted)}, not {value!r:.60}")
        return value

    def quantity(self, key: str) -> Any:
        """That of a text such as "8 arcsec", or else `None`."""
        with self.blamed(key):
            return parse_quantity(self.values[key])

    def optional(self, **kinds: type | tuple[type, ...]) -> dict[str, Any]:
        """Those of the keys that are present, so that the library's defaults hold for the rest."""
        return {key: self.get(key, kind) for key, kind in kinds.items() if key in self}

    def choice(self, key: str, choices: Collection[str], default: Any = REQUIRED) -> Any:
        value = self.get(key, str, default)
        if key in self and value not in choices:
            raise self.error(
                key,
                f"unknown value {value!r}. The nearest is "
                f"{_nearest(value, choices)!r}; all are: {', '.join(choices)}",
            )
        return value

    def numbers(self, key: str, *lengths: int) -> list[Any]:
        """Some may be quantities."""
        given = self.get(key, list)
        with self.blamed(key):
            values = [each if type(each) in NUMBER else parse_quantity(each) for each in given]
        if any(each is None for each in values) or len(values) not in (lengths or [len(values)]):
            count = " or ".join(map(str, lengths)) + " " if lengths else ""
            raise self.error(key, f"expected a list of {count}numbers, not {given!r:.60}")
        if (
            len({type(each) in NUMBER for each, own in zip(values, given, strict=True) if own != 0})
            > 1
        ):
            raise self.error(key, f"give a unit for every number or for none, not {given!r:.60}")
        return values

    def section(self, key: str) -> "Section":
        values = self.get(key, dict, {})
        child = Section(
            self._own.get(key, values), (*self._owner(key).keys, key), self.path, self.text
        )
        is_merged = (
            key in self._own
            and self._defaults is not self
            and isinstance(self._defaults.values.get(key), dict)
        )
        return child.with_values(values, self._defaults.section(key)) if is_merged else child

    def sections(self, key: str) -> dict[str, "Section"]:
        parent = self.section(key)
        return {name: parent.section(name) for name in parent.values}

    def items(self, key: str) -> list[tuple["Section", str]]:
        """The entries of a list, each as a table and a key in it. A lone value is a list of one."""
        given = self.get(key, (list, dict, str, *NUMBER))
        entries = {
            str(i): value
            for i, value in enumerate(given if isinstance(given, list) else [given], 1)
        }
        holder = Section(entries, (*self._owner(key).keys, key), self.path, self.text)
        return [(holder, name) for name in entries]


def _nearest(word: str, choices: Collection[str]) -> str:
    return difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0)[0]


def _line_of(text: str, keys: tuple[str, ...]) -> int | None:
    """Where a key is set: each of its parts is looked for after the one before."""
    code = re.sub(r"(?m)^\s*?#.*$", lambda comment: "\n" * comment[0].count("\n"), text)
    position = None
    for key in keys:
        pattern = (
            rf"""(?<![\w-])["']?{re.escape(key)}["']?[ \t]*(=|\.(?=.*[=\]])|\][ \t\]]*(#.*)?$)"""
        )
        found = (
            None
            if key.isdecimal()
            else re.compile(pattern, re.MULTILINE).search(code, position or 0)
        )
        position = found.start() if found else position
    return None if position is None else code.count("\n", 0, position) + 1
