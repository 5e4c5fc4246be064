"""A weighted mean of shapes."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from .. import graph
from ..part import Slot, Values, values_inside
from ..priors import Dirichlet, as_weights
from .fixed import named_shapes
from .map_sum import MapSum
from .shape import EmptyShapeError, Pixels, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Shape):
    """Σ weight × part, each part first scaled to a mean of 1 over the fitted pixels.

    Results hold all n weights. θ holds n - 1 numbers under the first n - 1 names: each is that
    weight's share of what the earlier ones leave. In a `JointLikelihood` each bin scales the parts
    over its own pixels, but disjoint regions that share the weights scale them over all the
    regions.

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
        vars(self)["weights"] = as_weights(self.weights, list(parts), "a mixture's weights")

    def slots(self) -> Iterator[Slot]:
        if not isinstance(self.weights, tuple):
            yield Slot("weights", self.weights, "w", members=tuple(self.parts))
        for name, part in self.parts.items():
            yield from (slot.inside(name) for slot in part.slots())

    def check(self, slots: Mapping[str, Slot]) -> None:
        for name, part in self.parts.items():
            part.check(values_inside(slots, name, part))

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        weights = self.weights if isinstance(self.weights, tuple) else values["weights"]
        scaled = []
        for (name, part), weight in zip(self.parts.items(), weights, strict=True):
            own = pixels.of_part(name, keeps_scale=False)
            summed = part.on(own, values_inside(values, name, part))
            mean = pixels.mean(summed)
            if not graph.is_free(mean) and mean <= 0:
                raise EmptyShapeError(own.name, mean, "it cannot be part of a mixture")
            scaled.append(summed.scaled(weight / graph.positive(mean)))
        return MapSum.sum(scaled)
