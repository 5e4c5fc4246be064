"""Coordinates ε for the fields, which are about standard normal whatever the named parameters.

A field's *modes* make both its prior and the curvature of ln L diagonal at one point. At an
amplitude a and any length, a mode has a prior precision q and an information a² f. Its coefficient
is t² a b + t ε, where t² = 1 / (q + a² f), and b is the data's pull on it, a fitted function of θ.
Whatever the errors of q, f and b, the change of coordinates is exact, with its Jacobian.
"""

import dataclasses
import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arguments.values import Floats
from ...model import graph
from ...model.parameters import ParameterSpace
from ..regression import Term, product


@dataclass(frozen=True)
class Modes:
    """Of one field."""

    is_centred: bool
    """Whether they are patterns of its values, which is best if the data fix many. If not they are
    patterns of its coefficients."""
    matrix: np.ndarray
    """A column for each, in single precision."""
    log_determinant: float
    log_information: Floats
    log_precision: Floats
    """Both are series in the length."""
    pulls: Floats
    """A row for each mode, and a column for the constant and for each of the `terms`."""
    coupling: np.ndarray
    """The pull of the fields that are drawn before it, by their values. It may have no columns."""


class Drawn(NamedTuple):
    """Formulas, with an entry for each field."""

    log_factors: list[Any]
    coefficients: list[Any]
    responses: list[Any]
    """The change of ε that equals a unit of pull."""
    log_gains: list[Any]
    """ln of each mode's precision, over that of its prior."""
    log_density: Any
    """Of the prior, as a density of ε."""


@dataclass(frozen=True)
class Whitening:
    modes: list[Modes]
    order: list[int]
    """In which the fields are drawn."""
    terms: list[Term]
    """Products of the standardised `columns`."""
    means: Floats
    scales: Floats

    def formulas(self, space: ParameterSpace, theta: Any, noise: Any) -> Drawn:
        """`theta` has the named entries, and `noise` has ε."""
        values, count = space.named_values(theta), len(self.modes)
        own = columns(space, graph.entries(theta, space.named))
        own = [
            (x - mean) / scale for x, mean, scale in zip(own, self.means, self.scales, strict=True)
        ]
        features = graph.stack([1.0, *(product(own, term) for term in self.terms)])
        log_factors, coefficients, responses, log_gains = ([None] * count for _ in range(4))
        log_density: Any = -(space.ndim - space.named) / 2 * math.log(2 * math.pi)
        for turn, place in enumerate(self.order):
            field, modes = space.fields[place], self.modes[place]
            basis, length = field.basis, values[field.length]
            amplitude = graph.not_negative(values[field.amplitude])
            precision = np.exp(log_prior := basis.at(length, modes.log_precision))
            information = np.exp(basis.at(length, modes.log_information))
            precision = precision + amplitude * amplitude * information
            widths, log_gains[place] = 1 / np.sqrt(precision), np.log(precision) - log_prior
            pulls = graph.matrix_product(modes.pulls, features)
            if modes.coupling.size:
                earlier = graph.stack([log_factors[other] for other in self.order[:turn]])
                pulls = pulls + graph.single_precision_product(modes.coupling, earlier)
            # The pull on a coefficient follows the size of its pattern, as its information does.
            units = 1.0 if modes.is_centred else np.sqrt(information)
            responses[place] = amplitude * widths * units
            start, stop = field.span.start - space.named, field.span.stop - space.named
            own = widths * (responses[place] * pulls + graph.section(noise, start, stop))
            pattern = graph.single_precision_product(modes.matrix, own)
            log_density = log_density + graph.total(np.log(widths)) + modes.log_determinant
            if modes.is_centred:
                unit, white = pattern, basis.coefficients(pattern, length)
                log_density = log_density - basis.log_volume(length)
            else:
                unit, white = basis.values(pattern, length), pattern
            log_factors[place], coefficients[place] = amplitude * unit, white
            log_density = log_density - 0.5 * graph.dot(white, white)
        return Drawn(log_factors, coefficients, responses, log_gains, log_density)

    def as_state(self) -> dict[str, Any]:
        lists = np.frombuffer(json.dumps([self.order, self.terms]).encode(), np.uint8)
        modes = {f"{i}.{k}": v for i, own in enumerate(self.modes) for k, v in vars(own).items()}
        return {"lists": lists, "means": self.means, "scales": self.scales, **modes}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Whitening":
        order, terms = json.loads(state["lists"].tobytes())
        keys = [field.name for field in dataclasses.fields(Modes)]
        modes = [Modes(*(state[f"{i}.{key}"] for key in keys)) for i in range(len(order))]
        return cls(modes, order, list(map(tuple, terms)), state["means"], state["scales"])


def columns(space: ParameterSpace, entries: Any) -> list[Any]:
    """What pulls are functions of: the entries, and the physical values that differ from them."""
    coordinates, entries = space.coordinates, list(entries)[: space.named]
    physical = coordinates.physical(entries)
    logs = [
        name for name, is_log in zip(coordinates.names, coordinates.is_log, strict=True) if is_log
    ]
    weights = [name for names in coordinates.mixtures for name in names[1:-1]]
    return entries + [physical[name] for name in logs + weights]
