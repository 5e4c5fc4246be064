"""A shape with ripples."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...sky.maps import own_copy
from .. import graph
from ..part import Slot, Values
from ..priors import check_name, one_for_each
from .fixed import own_shape
from .map_sum import MapSum
from .shape import Pixels, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Modulated(Shape):
    """`shape` × (1 + Σ coefficient × map).

    A population's modulation is refused if its priors can turn it negative in a fitted pixel, where
    a `Normal` prior counts to 6 σ. A smooth component's may go negative as long as the total mean
    does not.

    Args:
        maps: By name, such as those of `templates.harmonics`. Each name is that of a parameter.
        coefficients: One number or prior for each of them to have, or one for each, as a list or
            by name.
    """

    shape: Any
    maps: Mapping[str, Any]
    coefficients: Any
    kind = "modulated"

    def __post_init__(self) -> None:
        if not isinstance(self.maps, Mapping) or not self.maps:
            raise InputError("a modulation needs a mapping from names to one or more maps")
        for name in self.maps:
            check_name(name, "a modulation's map")
        each = one_for_each(self.coefficients, list(self.maps), "a modulation's coefficients")
        vars(self).update(
            shape=own_shape(self.shape, "the shape to modulate"),
            maps={name: own_copy(values, f"the map {name}") for name, values in self.maps.items()},
            coefficients=tuple(each),
        )

    def _coefficients(self) -> Iterator[Slot]:
        for name, value in zip(self.maps, self.coefficients, strict=True):
            yield Slot(name, value, "c", text=name)

    def slots(self) -> Iterator[Slot]:
        yield from self.shape.slots()
        yield from self._coefficients()

    def check(self, slots: Mapping[str, Slot]) -> None:
        self.shape.check({slot.name: slots[slot.name] for slot in self.shape.slots()})

    def own_maps(self) -> list[Any]:
        return list(self.maps.values())

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        maps = [pixels.of_part(name).take(each, signed=True) for name, each in self.maps.items()]
        if pixels.is_population:
            self._check_sign(pixels, maps)
        terms = zip((values[name] for name in self.maps), maps, strict=True)
        ripples, shape = MapSum(terms), self.shape.on(pixels, values).values()
        if graph.is_free(shape):
            return MapSum.of(shape * (1 + ripples.values()))
        return MapSum.sum([MapSum.of(shape), ripples.through(lambda each: shape * each)])

    def _check_sign(self, pixels: Pixels, maps: list[Any]) -> None:
        lowest = np.ones(pixels.indices.size)
        for slot, each in zip(self._coefficients(), maps, strict=True):
            lowest += np.multiply.outer(slot.range, each).min(axis=0)
        lowest[~pixels.reference[pixels.indices]] = 1
        if lowest.min() < -1e-12:
            raise InputError(
                f"the modulation of {pixels.name} can turn a population's shape negative: within "
                f"the coefficients' priors it falls to {lowest.min():.3g} in pixel "
                f"{pixels.indices[lowest.argmin()]}. Narrow them."
            )
