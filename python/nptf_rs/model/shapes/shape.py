"""What a shape must give, and what it is given."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...arguments.units import COUNTS, EXPOSURE, FLUX, factor_to, is_per_area, unit_of
from ...arguments.values import Flags, Floats, Integers, refuse_pixels
from ...errors import InputError
from ...psf.tables import PSF
from ...sky import Sky
from ...sky.maps import cover_of, is_unseen, on_geometry, title
from .. import graph
from ..part import Part, Slot, Values
from .map_sum import MapSum


class EmptyShapeError(InputError):
    """A shape that cannot be scaled, since its sum over the fitted pixels is not positive."""

    def __init__(self, name: str, total: float, consequence: str) -> None:
        fault = (
            "is zero in every unmasked pixel, or sums to zero"
            if total == 0
            else "has a negative sum"
        )
        super().__init__(f"the template of {name} {fault}, so {consequence}")

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


@dataclass(frozen=True)
class Pixels:
    """The pixels on which a shape is wanted, in order, and what else it may need to know."""

    sky: Sky
    psf: PSF
    indices: Integers
    reference: Flags
    """The pixels of the whole map over which means are taken. All are among `indices`."""
    name: str
    """Whose shape it is, for errors."""
    is_population: bool
    keeps_scale: bool = True
    """False if only the shape's proportions matter."""
    is_in_counts: bool = False
    """Whether the exposure is to be in it already."""
    allows_gaps: bool = False
    """Whether a masked pixel that has no valid value gets NaN, rather than an error."""
    have_values: Callable[[Integers], Flags] | None = None
    """Which of some pixels, masked or not, can shine into others."""
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)
    """For shapes on the same `indices` to share their set-up."""

    def of_part(self, name: str, **changes: Any) -> "Pixels":
        return dataclasses.replace(self, name=f"{self.name}.{name}", **changes)

    def take(self, given: Any, *, signed: bool = False) -> Floats:
        """The values of a whole map. Only a smooth component's may be negative, unless `signed`."""
        name = f"the template of {self.name}"
        values = on_geometry(given, self.sky.geometry, name)
        if self.indices.size < values.size or np.any(self.indices[1:] < self.indices[:-1]):
            values = values[self.indices]
        if not signed and (unit := unit_of(given)) is not None:
            values = values * self._unit_factor(unit, title(name, given))
        return self.checked(values, title(name, given), signed=signed, source=given)

    def _unit_factor(self, unit: Any, name: str) -> Any:
        """From a template's unit to its component's. A population's shape has no scale."""
        sky, per_area = self.sky, is_per_area(unit)
        relative = sky.geometry.relative_areas(self.indices) if per_area else 1.0
        if self.is_population:
            return relative
        area, suffix = (sky.pixel_area * relative, " sr-1") if per_area else (1.0, "")
        if factor := factor_to(unit, FLUX + suffix):
            return factor * area * (sky.exposure[self.indices] if self.is_in_counts else 1.0)
        # An exposure map is the template of a uniform flux.
        if factor := factor_to(unit, COUNTS + suffix) or factor_to(unit, EXPOSURE + suffix):
            return factor * area
        if not self.keeps_scale:
            return relative
        raise InputError(
            f"{name} is in {str(unit)!r}, which cannot be converted to counts, a flux or an "
            'intensity. To use its bare numbers, read it with unit = ""'
        )

    def per_pixel(self, summed: MapSum) -> MapSum:
        """From values per solid angle, where pixels differ in size."""
        areas = self.sky.geometry.relative_areas(self.indices)
        return summed if np.ndim(areas) == 0 else summed.through(lambda each: each * areas)

    def checked(
        self, values: Floats, name: str, *, signed: bool = False, source: Any = None
    ) -> Floats:
        faults = {
            "NaN or missing": np.isnan(values) | is_unseen(values),
            "infinite": np.isinf(values),
            "negative": (values < 0) & (self.is_population and not signed),
        }
        for fault, bad in ((fault, bad) for fault, bad in faults.items() if bad.any()):
            whole, flags = np.zeros(self.reference.size), np.zeros_like(self.reference)
            whole[self.indices], flags[self.indices] = values, bad
            refuse_pixels(
                flags & ~self.sky.mask, whole, name, fault, advice=lambda: cover_of(source)
            )
            if not self.allows_gaps:
                refuse_pixels(flags, whole, name, fault, "the masked but needed pixel")
            values = np.where(bad, np.nan, values)
        return values

    def mean(self, summed: MapSum) -> Any:
        inside = self.reference[self.indices]

        def total(values: Any) -> Any:
            if not graph.is_free(values):
                return graph.total(values[inside])
            return graph.total(values) if inside.all() else graph.dot(values, inside.astype(float))

        return sum(weight * total(values) for weight, values in summed.terms) / int(inside.sum())

    def directions(self) -> Floats:
        """Galactic unit vectors to the pixels' centers, one a row."""
        return self.sky.geometry.galactic_vectors(self.indices)


class Shape(Part):
    """A new shape gives `slots` and `on`, and `check` if it has limits."""

    @property
    def is_formula(self) -> bool:
        """Whether it is worked out on the sky, and so cannot have been through the PSF."""
        return not any(part is not self for part in self.family())

    def with_parts(self, change: Callable[["Shape"], "Shape"]) -> Self:
        """The same, with each of the shapes that it holds changed."""

        def changed(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: changed(item) for key, item in value.items()}
            return change(value) if isinstance(value, Shape) else value

        other = copy.copy(self)
        vars(other).update(changed(self.arguments()))
        return other

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        raise NotImplementedError

    def check(self, slots: Mapping[str, Slot]) -> None:
        pass

    def definition(self) -> dict[str, Any]:
        return {"shape": self.describe()}

    def own_maps(self) -> list[Any]:
        return []

    def as_map(self, sky: Sky) -> Any:
        """The one of `templates` that it is if its parameters are fixed, or `None`."""
        return None
