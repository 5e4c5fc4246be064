"""A map, as a shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ...sky.maps import own_copy
from ..part import Values, show
from ..priors import check_name
from .map_sum import MapSum
from .shape import Pixels, Shape


@dataclass(frozen=True, eq=False)
class Fixed(Shape):
    """What a bare map stands for."""

    values: Any
    kind, is_formula = "map", False

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        return MapSum.of(pixels.take(self.values))

    def definition(self) -> dict[str, Any]:
        return {}

    def own_maps(self) -> list[Any]:
        return [self.values]

    def __repr__(self) -> str:
        return show(self.values)


class Evaluated(Fixed):
    """A formula whose parameters are fixed, worked out once on the whole map."""

    is_formula, formula = True, None

    @classmethod
    def of(cls, formula: Shape, values: Any) -> "Evaluated":
        own = cls(own_copy(values, "a template"))
        vars(own)["formula"] = formula
        return own


def as_shape(given: Any) -> Shape:
    """`given` is a shape, or a map that no one else will change."""
    return given if isinstance(given, Shape) else Fixed(given)


def own_shape(given: Any, name: str) -> Shape:
    """From a shape, or from a map of the caller's."""
    return given if isinstance(given, Shape) else Fixed(own_copy(given, name))


def named_shapes(given: Any, kind: str) -> dict[str, Shape]:
    if not isinstance(given, Mapping):
        raise InputError(f"each {kind} needs a name: give a mapping from names to maps or shapes")
    for name in given:
        check_name(name, f"a {kind}")
    return {name: own_shape(shape, f"the {kind} {name!r}") for name, shape in given.items()}
