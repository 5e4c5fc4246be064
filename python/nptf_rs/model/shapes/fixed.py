"""A map, as a shape."""

from dataclasses import dataclass
from typing import Any

from ..part import Values, show
from .field import Field
from .shape import Pixels, Shape


@dataclass(frozen=True, eq=False)
class Fixed(Shape):
    """What a bare map stands for."""

    values: Any
    kind = "map"

    def on(self, pixels: Pixels, values: Values) -> Field:
        return Field.of(pixels.take(self.values))

    def definition(self) -> dict[str, Any]:
        return {}

    def maps(self) -> list[Any]:
        return [self.values]

    def __repr__(self) -> str:
        return show(self.values)


def as_shape(given: Any) -> Shape:
    """`given` is a shape, or a map that no one else will change."""
    return given if isinstance(given, Shape) else Fixed(given)
