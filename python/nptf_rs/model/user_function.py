"""A function that the user wrote, with its parameters."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..arguments.values import Floats, float_array
from ..errors import InputError
from .part import Slot, symbol_for
from .priors import Prior, as_value, plain_value, value_range

_STEP = 1e-6


def check_signature(
    function: Any, positional: int, parameters: Mapping[str, Any], usage: str
) -> None:
    if not callable(function):
        raise InputError(f"Custom needs a function {usage}, not {function!r:.60}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * positional, **parameters)
    except TypeError as error:
        raise InputError(
            f"the function cannot be called as {usage} with {list(parameters)}: {error}"
        ) from None


def slots_of(parameters: Mapping[str, Any]) -> Iterator[Slot]:
    for name, value in parameters.items():
        yield Slot(name, value, symbol_for(name))


class UserFunction:
    """Its parameters' values come as a vector. `name` says whose function it is, in errors."""

    def __init__(
        self, function: Callable[..., Any], parameters: Mapping[str, Any], name: str
    ) -> None:
        self.function, self.names, self.name = function, list(parameters), name
        checked = [as_value(value, key) for key, value in parameters.items()]
        self.floated = [
            i for i, value in enumerate(checked) if isinstance(plain_value(value), Prior)
        ]
        self.ranges = list(map(value_range, checked))

    def named(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def __call__(self, arrays: tuple[Floats, ...], values: Floats) -> Floats:
        if not np.isfinite(values).all():
            return np.full(arrays[0].size, np.nan)
        with np.errstate(all="ignore"):
            result = self.function(*(array.copy() for array in arrays), **self.named(values))
        return self.as_array(result, arrays[0].size)

    def as_array(self, result: Any, size: int) -> Floats:
        array = float_array(result, f"the result of the function of {self.name}")
        if array.shape not in ((), (size,)):
            raise InputError(
                f"the function of {self.name} was given {size:,} points, but returned the shape "
                f"{array.shape}: the length must be the same"
            )
        return np.broadcast_to(array, size)

    def refuse(self, values: Floats, fault: str) -> None:
        """On the edge of a prior or beyond it, a fault is no error, and only makes ln L = -inf."""
        if all(self.ranges[i][0] < values[i] < self.ranges[i][1] for i in self.floated):
            given = ", ".join(f"{name} = {value:.6g}" for name, value in self.named(values).items())
            raise InputError(f"the function of {self.name} {fault}" + (given and f", for {given}"))

    def gradient(self, formula: Callable[[Floats], Floats], values: Floats, seed: Floats) -> Floats:
        """Of `seed` · `formula` by the values, from differences that stay within the priors."""
        gradient = np.zeros(values.size)
        for i in self.floated:
            (low, high), value = self.ranges[i], values[i]
            size = min(abs(value), high - low)
            step = _STEP * (size if low > 0 and size else max(size, 1e-2 * (high - low)))
            below, above = values.copy(), values.copy()
            below[i] -= step * (value - step > low or value < low)
            above[i] += step * (value + step < high or value > high)
            gradient[i] = np.sum(seed * difference(formula(below), formula(above))) / (
                above[i] - below[i]
            )
        return gradient


def difference(before: Floats, after: Floats) -> Floats:
    """Zero where either is not finite."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(after - before, nan=0.0, posinf=0.0, neginf=0.0)
