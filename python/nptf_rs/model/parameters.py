"""The floated parameters of a fit, in the order of θ."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import Floats, float_array
from ..errors import InputError
from . import graph
from .coordinates import Coordinates
from .fields import Coefficients, Field
from .part import Slot
from .priors import Beta, FlatPrior, Prior, plain_value

Theta = ArrayLike | Mapping[str, float]

# Results have columns of these names beside the parameters'.
_RESERVED_NAMES = ("weight", "log_likelihood", "log_evidence")
_REACH = 7.0


@dataclass(frozen=True)
class Parameter:
    name: str
    prior: Prior
    label: tuple[str, str]
    """A symbol in mathtext, and plain text to follow it."""
    unit: str


def weight_names(slot: Slot) -> list[str]:
    """`gas.weights` has the members `gas.O.weight`, ..."""
    return [f"{slot.name.removesuffix('.weights')}.{member}.weight" for member in slot.members]


def coefficient_names(sizes: Mapping[str, int]) -> list[str]:
    return [f"{name}.{place}" for name, size in sizes.items() for place in range(size)]


class ParameterSpace:
    """Slots of one name are one parameter. The weight `leading` comes first in its set, so that its
    entry of θ is its value.

    θ has the `named` parameters, and then the coefficients of any `fields`, whose prior is the
    standard normal. `parameters`, `priors`, `coordinates`, `low` and `high` are of the named ones.
    """

    def __init__(self, slots: Iterable[Slot], leading: str | None = None) -> None:
        self.fields: Sequence[Field] = ()
        self.slots: dict[str, Slot] = {}
        for slot in slots:
            earlier = self.slots.setdefault(slot.name, slot)
            given = [_meaning(one) for one in (earlier, slot)]
            if given[0] != given[1]:
                raise InputError(
                    f"{slot.name} is one parameter, but it is given both {given[0]} and {given[1]}"
                )
        self.parameters: list[Parameter] = []
        self.last_weights: list[Parameter] = []
        mixtures = []
        for slot in (slot for slot in self.slots.values() if slot.is_floated):
            if slot.members:
                *first, last = _weights(slot, leading)
                self.parameters += first
                self.last_weights.append(last)
                mixtures.append(tuple(weight.name for weight in (*first, last)))
            elif not isinstance(slot.value, Coefficients):
                label = (slot.symbol, slot.text)
                self.parameters.append(
                    Parameter(slot.name, plain_value(slot.value), label, slot.unit)
                )
        self.named, self.priors = len(self.parameters), [one.prior for one in self.parameters]
        self.coordinates = Coordinates(
            tuple(one.name for one in self.parameters),
            tuple(prior.is_log for prior in self.priors),
            tuple(mixtures),
        )
        self._check_names()
        self.low, self.high = np.array([prior.bounds for prior in self.priors]).reshape(-1, 2).T
        self._curved = [(i, p) for i, p in enumerate(self.priors) if not isinstance(p, FlatPrior)]

    @property
    def ndim(self) -> int:
        return self.fields[-1].span.stop if self.fields else self.named

    @property
    def field_columns(self) -> list[int]:
        """Those of the fields' amplitudes and lengths."""
        own = {name for field in self.fields for name in (field.amplitude, field.length)}
        return [place for place, name in enumerate(self.coordinates.names) if name in own]

    def _check_names(self) -> None:
        names = self.coordinates.physical_names
        for name in names:
            if name in _RESERVED_NAMES:
                raise InputError(f"a parameter cannot be called {name!r}: results use that name")
            if names.count(name) > 1:
                raise InputError(f"two parameters are called {name}: rename one")

    def values(self, theta: Any) -> dict[str, Any]:
        """The value of each slot, for a vector or a `graph.Node`. That of weights is a list."""
        values = self.named_values(theta)
        return values | {field.name: field.pattern(theta, values) for field in self.fields}

    def named_values(self, theta: Any) -> dict[str, Any]:
        """With `None` for each field, which leaves its shape as it is."""
        physical = self.coordinates.physical(graph.entries(theta, self.named))
        values = {
            name: [graph.not_negative(physical[each]) for each in weight_names(slot)]
            if slot.members
            else physical.get(name, plain_value(slot.value))
            for name, slot in self.slots.items()
        }
        return {k: None if isinstance(v, Coefficients) else v for k, v in values.items()}

    def prior_transform(self, unit: Floats) -> Floats:
        """For the whole of θ, or for the named entries alone, as are the next two."""
        theta = self.low + (self.high - self.low) * unit[..., : self.named]
        for column, prior in self._curved:
            theta[..., column] = prior.transform(unit[..., column])
        if not self.fields:
            return theta
        from scipy.special import ndtri

        return np.concatenate([theta, ndtri(unit[..., self.named :])], axis=-1)

    def from_normal(self, points: Floats) -> Floats:
        """θ from coordinates in which the prior is the standard normal."""
        return self.prior_transform(graph.normal_cdf(np.clip(points, -_REACH, _REACH)))

    def to_normal(self, theta: Floats) -> Floats:
        from scipy.special import ndtri

        unit = (theta[..., : self.named] - self.low) / (self.high - self.low)
        points = np.concatenate([ndtri(np.clip(unit, 0, 1)), theta[..., self.named :]], axis=-1)
        nodes = np.linspace(-_REACH, _REACH, 2801)
        for column, prior in self._curved:
            values = prior.transform(graph.normal_cdf(nodes))
            points[..., column] = np.interp(theta[..., column], values, nodes)
        return np.clip(points, -_REACH, _REACH)

    def probes(self, count: int, at_corners: bool = False) -> Floats:
        """Points spread through the priors, the same in every run."""
        unit = np.arange(1, count + 1)[:, None] * np.sqrt(np.arange(self.ndim) + 2.3) % 1
        if at_corners:
            return self.prior_transform(np.clip(1.8 * unit - 0.4, 0.003, 0.997))
        return self.prior_transform(0.02 + 0.96 * unit)

    def checked(self, theta: Any) -> Floats:
        """A vector, or a matrix with one in each row."""
        try:
            # A copy is aligned, whatever view it comes from.
            array = np.array(theta, np.float64)
        except (TypeError, ValueError):
            if isinstance(theta, Mapping):
                return self.completed(self.coordinates.to_theta(theta))
            raise InputError(f"θ must be an array of numbers, not {theta!r}") from None
        if array.ndim == 0 and self.ndim == 1:
            return array.reshape(1)
        if array.ndim not in (1, 2) or array.shape[-1] != self.ndim:
            fields = (f"{field.basis.size} for {field.name}" for field in self.fields)
            raise InputError(
                f"θ needs {self.ndim} values ({', '.join([*self.coordinates.names, *fields])}), "
                f"or a row of them for each point, but its shape is {array.shape}"
            )
        return array

    def completed(self, named: Floats, rng: np.random.Generator | None = None) -> Floats:
        """θ from its first entries, with fields that `rng` draws, or else with flat ones."""
        shape = (*named.shape[:-1], self.ndim - self.named)
        coefficients = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        return np.concatenate([named[..., : self.named], coefficients], axis=-1)

    def to_simulate(self, theta: Theta, rng: np.random.Generator) -> Floats:
        """A whole θ keeps its fields, and the named parameters alone get new ones."""
        if isinstance(theta, Mapping):
            return self.completed(self.coordinates.to_theta(theta), rng)
        if self.fields and np.shape(theta) == (self.named,):
            return self.completed(float_array(theta, "θ"), rng)
        return self.vector(theta)

    def vector(self, theta: Theta) -> Floats:
        array = self.checked(theta)
        if array.ndim != 1:
            raise InputError(f"this takes one θ, not a matrix of shape {array.shape}")
        return array


def _meaning(slot: Slot) -> str:
    return repr(plain_value(slot.value)) + (f" for {list(slot.members)}" if slot.members else "")


def _weights(slot: Slot, leading: str | None) -> Sequence[Parameter]:
    """Under a Dirichlet prior, each one's share of what is left is an independent beta variate."""
    concentrations = plain_value(slot.value).for_parts(slot.members, slot.name)
    members = sorted(
        zip(weight_names(slot), slot.members, concentrations, strict=True),
        key=lambda member: member[0] != leading,
    )
    return [
        Parameter(
            name,
            Beta(own, sum(later for *_, later in members[place + 1 :])),
            (slot.symbol, f"{slot.text} {member}"),
            "",
        )
        for place, (name, member, own) in enumerate(members)
    ]
