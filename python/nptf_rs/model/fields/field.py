"""A field's place in a fit."""

from dataclasses import dataclass
from typing import Any

from .. import graph
from .basis import Basis


@dataclass(frozen=True)
class Coefficients:
    """The value of a field's own slot. How many there are depends on the sky."""


@dataclass(frozen=True)
class Pattern:
    """What a shape is given for that slot."""

    basis: Basis
    log_factors: Any
    """At the nodes."""


@dataclass(frozen=True)
class Field:
    """The first three are the names of its slots."""

    name: str
    amplitude: str
    length: str
    basis: Basis
    span: slice
    """Its coefficients' place in θ."""
    spacing: float
    """Between neighbouring nodes, on average, in degrees."""

    def pattern(self, theta: Any, values: dict[str, Any]) -> Pattern:
        coefficients = graph.section(theta, self.span.start, self.span.stop)
        unit = self.basis.values(coefficients, values[self.length])
        return Pattern(self.basis, graph.not_negative(values[self.amplitude]) * unit)

    def describe(self) -> str:
        return f"{self.basis.size:,} coefficients, at nodes about {self.spacing:.2g}° apart"
