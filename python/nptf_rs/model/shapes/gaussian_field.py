"""A shape times a smooth random factor."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.units import ANGLE
from ...errors import InputError
from .. import graph
from ..domain import check_range
from ..fields import Coefficients
from ..part import Slot, Values
from .fixed import own_shape
from .map_sum import MapSum
from .shape import Pixels, Shape


@dataclass(frozen=True, eq=False, repr=False)
class GaussianField(Shape):
    """`shape` × exp(`amplitude` × g), for a smooth component whose template may be wrong.

    g is a Gaussian field with mean 0, variance 1 and the Matérn 3/2 correlation (1 + x) e^-x,
    where x is √3 times the chord between two pixels, over `length`.

    A second field on one shape has the parameters `amplitude_2` and `length_2`. The coefficients of
    all fields come last in θ, with standard normal priors.

    Args:
        amplitude: Give it a prior that reaches down to almost nothing, such as
            `LogUniform(0.01, 0.5)`. A field that is forced to be strong takes up real sources.
        length: In degrees.
    """

    shape: Any
    amplitude: Any
    length: Any
    kind = "gaussian_field"

    def __post_init__(self) -> None:
        vars(self)["shape"] = own_shape(self.shape, "the shape under a field")

    def _own_slots(self) -> tuple[Slot, Slot, Slot]:
        """A second field on one shape has `amplitude_2`, `length_2` and `field_2`."""
        taken = {slot.name for slot in self.shape.slots()}
        endings = ("" if number == 1 else f"_{number}" for number in itertools.count(1))
        end = next(e for e in endings if not taken & {f"amplitude{e}", f"length{e}", f"field{e}"})
        return (
            Slot(f"amplitude{end}", self.amplitude, f"a{end}"),
            Slot(f"length{end}", self.length, rf"\lambda{end}", ANGLE),
            Slot(f"field{end}", Coefficients(), "g"),
        )

    def slots(self) -> Iterator[Slot]:
        yield from self.shape.slots()
        yield from self._own_slots()

    def check(self, slots: Mapping[str, Slot]) -> None:
        self.shape.check({slot.name: slots[slot.name] for slot in self.shape.slots()})
        amplitude, length, _ = (slots[slot.name] for slot in self._own_slots())
        check_range(amplitude, "a field's amplitude cannot be negative", 0, closed=True)
        check_range(length, "a field's length must be positive", 0)

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        geometry = pixels.sky.geometry
        if pixels.is_population:
            raise InputError(
                f"{pixels.name} is a population, and only a smooth component can have a field"
            )
        if not geometry.is_placed:
            raise InputError(f"the field of {pixels.name} needs HEALPix maps or a 2-D array")
        shape, pattern = self.shape.on(pixels, values), values[self._own_slots()[2].name]
        if pattern is None:
            return shape
        matrix = pattern.basis.kriging(geometry, pixels.indices)
        return MapSum.of(shape.values() * np.exp(graph.matrix_product(matrix, pattern.log_factors)))
