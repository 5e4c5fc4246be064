"""A map as a weighted sum of maps, which is added up only when it has to be.

Most steps from a shape to the kernel are linear. Taken on each fixed map once, at set-up, they cost
a call nothing.
"""

from collections.abc import Callable, Iterable
from typing import Any

from ...arguments.values import Floats
from .. import graph


class MapSum:
    """Each term is a weight and a map. Either may depend on θ."""

    def __init__(self, terms: Iterable[tuple[Any, Any]]) -> None:
        self.terms = list(terms)

    @classmethod
    def of(cls, values: Any) -> "MapSum":
        return cls([(1.0, values)])

    @classmethod
    def sum(cls, addends: Iterable["MapSum"]) -> "MapSum":
        return cls(term for addend in addends for term in addend.terms)

    def scaled(self, factor: Any) -> "MapSum":
        return MapSum((weight * factor, values) for weight, values in self.terms)

    def through(self, linear: Callable[[Any], Any]) -> "MapSum":
        return MapSum((weight, linear(values)) for weight, values in self.terms)

    def added_up(self) -> "MapSum":
        """As one map, which a step that moves only its factor need not add up again."""
        return MapSum.of(self.values()) if self.terms[1:] else self

    def dot(self, weights: Floats) -> Any:
        return sum(weight * graph.dot(values, weights) for weight, values in self.terms)

    def values(self) -> Any:
        fixed = [
            w * values if w != 1 else values
            for w, values in self.terms
            if not graph.is_free(w, values)
        ]
        terms = [term for term in self.terms if graph.is_free(*term)]
        terms += [(1.0, sum(fixed[1:], fixed[0]))] if fixed else []
        if len(terms) == 1 and not graph.is_free(terms[0][0]) and terms[0][0] == 1:
            return terms[0][1]
        weights, maps = zip(*terms, strict=True)
        return graph.combine(graph.stack(weights), maps)
