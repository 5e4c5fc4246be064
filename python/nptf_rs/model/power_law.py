"""The broken power law B(S) that is 1 at its highest break, and its exact integrals.

The last axis of `indices` and `breaks` runs from bright to faint. Everything here also takes
complex numbers, through which the mapping from θ is differentiated.
"""

from typing import Any

import numpy as np


def split_law(values: Any) -> tuple[Any, Any, Any]:
    """The amplitude, indices and breaks in `[amplitude, indices..., breaks...]`, as views."""
    middle = values.shape[-1] // 2 + 1
    return values[..., 0], values[..., 1:middle], values[..., middle:]


def segments(indices: Any, breaks: Any) -> tuple[Any, Any, Any]:
    """For each segment: ln S at its low and its high end, and ln B extended to S = 1."""
    edges = np.log(breaks)
    beyond = np.full((*edges.shape[:-1], 1), np.inf)
    turns = np.cumsum(np.diff(indices, axis=-1) * edges, axis=-1)
    intercepts = indices[..., :1] * edges[..., :1] + np.concatenate(
        [np.zeros_like(beyond), turns], -1
    )
    return np.concatenate([edges, -beyond], -1), np.concatenate([beyond, edges], -1), intercepts


def height(indices: Any, breaks: Any, counts: Any) -> Any:
    """B at each of `counts`, along a new last axis."""
    segment = np.sum(counts[:, None] < breaks[..., None, :], axis=-1)
    intercepts = np.take_along_axis(segments(indices, breaks)[2], segment, -1)
    with np.errstate(over="ignore"):
        return np.exp(intercepts - np.take_along_axis(indices, segment, -1) * np.log(counts))


def segment_integrals(
    indices: Any, breaks: Any, power: int, low: float = 0.0, high: float = np.inf
) -> Any:
    """∫ S^`power` B dS from `low` to `high`, in each segment. One that diverges is infinite."""
    with np.errstate(all="ignore"):
        starts, ends, intercepts = segments(indices, breaks)
        starts = np.where(starts.real < np.log(low), np.log(low), starts)
        ends = np.where(ends.real > np.log(high), np.log(high), ends)
        return exponential_integral(power + 1 - indices, starts, ends, intercepts)


def integral(indices: Any, breaks: Any, power: int, low: float = 0.0, high: float = np.inf) -> Any:
    return segment_integrals(indices, breaks, power, low, high).sum(axis=-1)


def exponential_integral(rate: Any, start: Any, end: Any, offset: Any = 0.0) -> Any:
    """∫ exp(`offset` + `rate` u) du from `start` to `end`, without a pole at a rate of zero."""
    with np.errstate(all="ignore"):
        rising = np.real(rate) > 0
        top, decay = np.where(rising, end, start), np.where(rising, rate, -rate)
        width = end - start
        z = -decay * width
        series = width * (1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5))))
        span = np.where(np.abs(z) < 1e-3, series, -np.expm1(z) / decay)
        value = np.exp(offset + rate * top) * np.where(np.isinf(np.real(width)), 1 / decay, span)
        diverges = np.isinf(np.real(top)) | (np.isinf(np.real(width)) & (np.real(rate) == 0))
        return np.where(np.real(start) > np.real(end), 0, np.where(diverges, np.inf, value))
