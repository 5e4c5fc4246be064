"""Parameters and parts in a fit's file. A part's keys are the fields of its class."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..arguments.messages import unknown
from ..model import Dirichlet, LogUniform, Normal, Shared, Uniform
from ..model.priors import as_value
from .sections import NUMBER, Section

_PRIORS = ("uniform", "log_uniform", "normal", "dirichlet", "shared")


def look_up(kind: str, name: str, known: Mapping[str, Any]) -> Any:
    if name not in known:
        raise unknown(kind, name, known)
    return known[name]


def read_position(section: Section, *other_keys: str, usual: Any = None) -> tuple[list[Any], str]:
    """`lon` and `lat`, or `ra` and `dec`, and their frame. The first two may be `usual`."""
    is_equatorial = "ra" in section or "dec" in section
    keys = ("ra", "dec") if is_equatorial else ("lon", "lat")
    section.allow(*keys, *other_keys)
    default = () if usual is None or is_equatorial else (usual,)
    return [section.get(key, NUMBER, *default) for key in keys], (
        "equatorial" if is_equatorial else "galactic"
    )


def is_parameter(given: Any) -> bool:
    """Rather than a list of them, or a table of them by name."""
    return not isinstance(given, list | dict) or (
        isinstance(given, dict) and bool(given.keys() & _PRIORS)
    )


class ValueReader:
    def __init__(self, root: Section) -> None:
        self.shared: dict[str, Shared] = {}
        named = root.section("parameters")
        for name in named.values:
            with named.blamed(name):
                self.shared[name] = Shared(name, self.value(named, name))

    def value(self, section: Section, key: str) -> Any:
        """A number, or a table that names one prior or a shared parameter."""
        if isinstance(section.values.get(key), list):
            raise section.error(
                key, "expected a number or a prior such as { uniform = [0, 2] }, not a list"
            )
        if not isinstance(given := section.get(key, (*NUMBER, dict)), dict):
            return given
        prior = section.section(key).allow(*_PRIORS)
        if len(given) != 1:
            raise prior.error(None, f"expected exactly one of {', '.join(_PRIORS)}")
        with prior.blamed():
            if "shared" in prior:
                return look_up("entry of [parameters]", prior.get("shared", str), self.shared)
            if "dirichlet" in prior:
                return Dirichlet(prior.get("dirichlet", (*NUMBER, list, dict)))
            if "normal" in prior:
                return as_value(Normal(*prior.numbers("normal", 2, 4)), "this parameter")
            flat = Uniform if "uniform" in prior else LogUniform
            return as_value(flat(*prior.numbers(next(iter(given)), 2)), "this parameter")

    def listed(self, section: Section, key: str) -> list[Any]:
        return [self.value(*entry) for entry in section.items(key)]

    def one_or_each(self, section: Section, key: str) -> Any:
        """One parameter, a list of them, or a table of them by name."""
        given = section.get(key, (*NUMBER, list, dict))
        if is_parameter(given):
            return self.value(section, key)
        if isinstance(given, list):
            return self.listed(section, key)
        return {name: self.value(section.section(key), name) for name in given}

    def part(
        self,
        section: Section,
        key: str,
        known: Mapping[str, Any],
        other_keys: Sequence[str] = (),
        read_shape: Callable[[Section, str], Any] | None = None,
    ) -> Any:
        """The part whose kind `key` names."""
        if section.values.get(key) == "custom":
            raise section.error(key, "a file cannot hold a function: build this model in Python")
        kind = known[section.choice(key, known)]
        fields = dataclasses.fields(kind)
        section.allow(key, *(field.name for field in fields), *other_keys)
        arguments: dict[str, Any] = {}
        for field in fields:
            name, holds = field.name, field.metadata.get("holds", field.type)
            if name not in section and field.default is not dataclasses.MISSING:
                continue
            if holds == "shapes" and read_shape is not None:
                named = section.get(name, dict)
                arguments[name] = {each: read_shape(section.section(name), each) for each in named}
            elif holds == "law":
                arguments[name] = self.part(section.section(name), key, known)
            elif holds in (str, bool):
                arguments[name] = section.get(name, holds)
            elif holds == Sequence[float]:
                arguments[name] = section.numbers(name)
            elif holds == Sequence[Any]:
                arguments[name] = self.listed(section, name)
            else:
                read = self.one_or_each if holds == "one or each" else self.value
                arguments[name] = read(section, name)
        with section.blamed():
            return kind(**arguments)
