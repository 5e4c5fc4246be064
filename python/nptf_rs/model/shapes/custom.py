"""A shape from a Python function."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.values import Floats
from ...errors import InputError
from .. import graph
from ..part import Slot, Values
from ..user_function import UserFunction, check_signature, slots_of
from .map_sum import MapSum
from .shape import Pixels, Shape


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Custom(Shape):
    """`function(lon, lat, **values)` at the centers of the fitted pixels, used unscaled.

    The angles are Galactic and in degrees, with `lon` from -180 to 180.

    It runs in Python, one call at a time. A result that is NaN or of the wrong length is an error.
    For `simulate`, `Smoothed` and results on other regions it is also called on masked pixels, and
    if it cannot take them, `simulate` leaves them empty.

    Args:
        function: It gives a value for each pixel, in the component's `units`.
        gradient: Takes the same arguments, and returns each floated parameter's derivative map by
            name. Without it, derivatives are central differences.
        parameters: A number or a prior for each.
    """

    function: Callable[..., Any]
    gradient: Callable[..., Mapping[str, Any]] | None
    parameters: Mapping[str, Any]
    kind, is_opaque = "custom", True

    def __init__(
        self,
        function: Callable[..., Any],
        /,
        *,
        gradient: Callable[..., Mapping[str, Any]] | None = None,
        **parameters: Any,
    ) -> None:
        for given in (function, *([] if gradient is None else [gradient])):
            check_signature(given, 2, parameters, "f(lon, lat, **values)")
        vars(self).update(function=function, gradient=gradient, parameters=parameters)

    def slots(self) -> Iterator[Slot]:
        return slots_of(self.parameters)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"gradient": None}

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        given = graph.stack([values[name] for name in self.parameters])
        return pixels.per_pixel(MapSum.of(graph.call(_Call(self, pixels), given)))


class _Call:
    """The function sees the pixels in the map's own order."""

    def __init__(self, shape: Custom, pixels: Pixels) -> None:
        self.function = UserFunction(shape.function, shape.parameters, pixels.name)
        self.derivatives, self.pixels = shape.gradient, pixels
        self.order = np.argsort(pixels.indices)
        self.places = np.argsort(self.order)
        x, y, z = pixels.directions()[self.order].T
        self.angles = np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(np.clip(z, -1, 1)))
        self.is_fitted = ~pixels.sky.mask[pixels.indices[self.order]]

    def _shape(self, values: Floats) -> Floats:
        if self.is_fitted.all():
            return self.function(self.angles, values)
        shape = np.full(self.order.size, np.nan)
        shape[self.is_fitted] = own = self.function(
            tuple(a[self.is_fitted] for a in self.angles), values
        )
        # One that holds maps of the fitted pixels, or scales itself over them, has no other values.
        try:
            wider = self.function(self.angles, values)
        except (ValueError, IndexError):
            return shape
        return wider if np.allclose(wider[self.is_fitted], own, 1e-9, 0, equal_nan=True) else shape

    def value(self, arguments: list[Floats]) -> Floats:
        shape = self._shape(arguments[0])
        faults = {"NaN": np.isnan(shape), "an infinite value": np.isinf(shape)}
        if self.pixels.is_population:
            faults["a negative value"] = shape < 0
        for fault, bad in faults.items():
            if np.any(needed := bad & self.is_fitted if self.pixels.allows_gaps else bad):
                lon, lat = (angle[needed.argmax()] for angle in self.angles)
                self.function.refuse(
                    arguments[0], f"returned {fault} at l = {lon:.4g}°, b = {lat:.4g}°"
                )
            shape = np.where(bad, np.nan, shape)
        return shape[self.places]

    def pull_back(self, which: int, arguments: list[Floats], seed: Floats) -> Floats:
        function, values, seed = self.function, arguments[0], seed[self.order]
        if self.derivatives is None:
            return function.gradient(self._shape, values, seed)
        with np.errstate(all="ignore"):
            maps = self.derivatives(
                *(angle.copy() for angle in self.angles), **function.named(values)
            )
        gradient = np.zeros(values.size)
        for i, name in ((i, function.names[i]) for i in function.floated):
            if not isinstance(maps, Mapping) or name not in maps:
                raise InputError(
                    f"the gradient of {function.name} must return a mapping that has {name!r}"
                )
            gradient[i] = np.sum(seed * function.as_array(maps[name], seed.size))
            if np.isnan(gradient[i]):
                function.refuse(values, f"has a gradient by {name} that is NaN")
        return gradient
