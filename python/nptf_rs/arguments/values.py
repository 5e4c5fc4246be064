"""Turning what users pass into checked numbers and arrays."""

import hashlib
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .units import ENERGY, in_unit

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]

MAX_PHOTONS = 1e9
"""The most that are moved one by one."""
_CHUNK = 1 << 19


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def float_array(values: Any, name: str, unit: str = "") -> Floats:
    """A read-only float64 copy, in `unit`. The hidden entries of a masked array become NaN."""
    plain = in_unit(values, unit, name)
    try:
        array = np.asarray(plain)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not values of type {array.dtype}")
    copy = np.array(array, dtype=np.float64, order="C")
    if np.ma.is_masked(values):
        copy[np.ma.getmaskarray(values)] = np.nan
    return frozen(copy)


def number(value: Any, name: str, *, positive: bool = False, unit: str = "") -> float:
    value = in_unit(value, unit, name)
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if positive and value <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return float(value)


def whole_number(value: Any, name: str, least: int = 0, most: float = math.inf) -> int:
    if number(value, name) != int(value) or not least <= value <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def energy_edges(given: Any, name: str, count: int | None = None) -> tuple[float, ...]:
    """In GeV."""
    listed = given if np.iterable(given) else ()
    edges = tuple(number(e, f"an energy of {name}", positive=True, unit=ENERGY) for e in listed)
    if len(edges) < 2 or len(edges) != (count or len(edges)) or np.any(np.diff(edges) <= 0):
        wanted = "two" if count else "two or more"
        raise InputError(f"{name} needs {wanted} rising energies, not {given!r:.80}")
    return edges


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"a seed must be a whole number of at least 0, not {seed!r:.60}") from None


def refuse_pixels(
    bad: Flags,
    values: Floats,
    name: str,
    fault: str,
    place: str = "unmasked pixel",
    advice: Callable[[], str] = str,
) -> None:
    """Raises an error that names the first bad pixel, if there is one."""
    if bad.any():
        pixel, others = int(bad.argmax()), int(bad.sum()) - 1
        more = f" (and in {others:,} more)" if others else ""
        raise InputError(
            f"{name} is {fault} in {place} {pixel}: {values[pixel]:.10g}{more}{advice()}"
        )


def check_not_negative(
    values: Floats, kept: Flags, name: str, advice: Callable[[], str] = str
) -> None:
    refuse_pixels(kept & np.isnan(values), values, name, "NaN or missing", advice=advice)
    refuse_pixels(kept & np.isinf(values), values, name, "infinite")
    refuse_pixels(kept & (values < 0), values, name, "negative")


def digest(*arrays: ArrayLike) -> str:
    """SHA-256 of the values, the same on every platform."""
    total = hashlib.sha256()
    for array in arrays:
        # Adding zero turns -0.0 into 0.0.
        total.update(np.asarray(np.add(array, 0.0), dtype="<f8", order="C").tobytes())
    return total.hexdigest()


def repeats(counts: Integers) -> Iterator[Integers]:
    """Each index as often as its count, in pieces of bounded size."""
    if 0 < (total := int(counts.sum())) <= _CHUNK:
        yield np.repeat(np.arange(counts.size), counts)
        return
    ends = np.cumsum(counts)
    for start in range(0, total, _CHUNK):
        yield np.searchsorted(ends, np.arange(start, min(start + _CHUNK, total)), side="right")


def columns_alike(table: Integers) -> list[tuple[Integers, Integers]]:
    """Each different column, and the places at which it stands."""
    order = np.lexsort(table)
    starts = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
    return [(table[:, own[0]], own) for own in np.split(order, starts)]


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)
