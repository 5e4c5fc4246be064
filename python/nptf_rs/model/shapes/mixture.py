"""A weighted mean of shapes."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..._values import number
from ...errors import InputError
from .. import graph
from ..part import Slot, Values, values_inside
from ..priors import Dirichlet, Prior, one_for_each, plain_value
from .field import Field
from .fixed import named_shapes
from .shape import EmptyShapeError, Pixels, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Shape):
    """Σ weight × part, each part first scaled to a mean of 1 over the fitted pixels.

    Args:
        parts: Two or more maps or shapes, by name. The parameters are `<part>.weight`, and each
            part's own after its name.
        weights: A `Dirichlet` prior, which may be `Shared`. Or fixed numbers that sum to 1, as a
            list or by name.
    """

    parts: Mapping[str, Any] = dataclasses.field(metadata={"holds": "shapes"})
    weights: Any = dataclasses.field(default=Dirichlet(), metadata={"holds": "one or each"})
    kind = "mixture"

    def __post_init__(self) -> None:
        vars(self)["parts"] = parts = named_shapes(self.parts, "part of a mixture")
        if len(parts) < 2:
            raise InputError("a mixture needs two or more parts")
        given = plain_value(self.weights)
        if isinstance(given, Dirichlet):
            given.for_parts(list(parts), "a mixture's prior")
            return
        if given is not self.weights or isinstance(given, Prior):
            raise InputError(f"the prior of a mixture's weights must be Dirichlet, not {given!r}")
        fixed = one_for_each(given, list(parts), "a mixture's weights")
        fixed = [number(weight, "a mixture's fixed weight") for weight in fixed]
        if min(fixed) < 0 or abs(sum(fixed) - 1) > 1e-6:
            raise InputError(f"a mixture's weights must sum to 1, with none negative, not {fixed}")
        vars(self)["weights"] = tuple(fixed)

    def slots(self) -> Iterator[Slot]:
        if not isinstance(self.weights, tuple):
            yield Slot("weights", self.weights, "w", members=tuple(self.parts))
        for name, part in self.parts.items():
            yield from (slot.inside(name) for slot in part.slots())

    def check(self, slots: Mapping[str, Slot]) -> None:
        for name, part in self.parts.items():
            part.check(values_inside(slots, name, part))

    def on(self, pixels: Pixels, values: Values) -> Field:
        weights = self.weights if isinstance(self.weights, tuple) else values["weights"]
        scaled = []
        for (name, part), weight in zip(self.parts.items(), weights, strict=True):
            own = pixels.of_part(name, keeps_scale=False)
            field = part.on(own, values_inside(values, name, part))
            mean = pixels.mean(field)
            if not graph.is_free(mean) and mean <= 0:
                raise EmptyShapeError(own.name, mean, "it cannot be part of a mixture")
            scaled.append(field.scaled(weight / graph.positive(mean)))
        return Field.sum(scaled)
