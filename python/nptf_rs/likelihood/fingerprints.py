"""A few numbers that stand for an array, and that rounding errors hardly move.

A hash changes with the last bit, and so may a hash of rounded values. Projections are continuous.
"""

import functools
import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import Floats

TOLERANCE = 1e-10
"""As a share of the array's norm."""
_PROJECTIONS = 4
_BLOCK = 1 << 14


def _weights(purpose: str, rows: int) -> Floats:
    """Uniform from -1 to 1. From a hash, since NumPy's generators may change between versions."""
    stream = hashlib.shake_128(purpose.encode()).digest(4 * _PROJECTIONS * rows)
    return np.frombuffer(stream, "<i4").reshape(rows, _PROJECTIONS) / 2.0**31


@functools.cache
def _weights_in_block() -> Floats:
    return _weights("entries", _BLOCK)


def fingerprint(array: ArrayLike) -> list[float]:
    """The size, the norm, and the projections. An entry that is not finite counts as -1."""
    values = np.asarray(array, dtype=np.float64).ravel()
    if not np.isfinite(values).all():
        values = np.where(np.isfinite(values), values, -1.0)
    # Scaled, so that no square overflows or vanishes.
    scale = float(max(values.max(initial=0), -values.min(initial=0))) or 1.0
    starts = range(0, values.size, _BLOCK)
    square, projections = 0.0, np.zeros(_PROJECTIONS)
    for start, weights in zip(starts, _weights("blocks", len(starts)), strict=True):
        block = values[start : start + _BLOCK] / scale
        square += float(block @ block)
        projections += weights * (block @ _weights_in_block()[: block.size])
    return [values.size, scale * square**0.5, *(scale * projections).tolist()]


def fingerprints_match(one: Sequence[float], other: Sequence[float]) -> bool:
    allowed = TOLERANCE * max(one[1], other[1])
    pairs = zip(one[1:], other[1:], strict=True)
    return one[0] == other[0] and all(abs(first - second) <= allowed for first, second in pairs)
