"""What the stages of a scan hand to each other."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import Floats

_MAX_SAMPLES = 20_000
_USUAL_PIXELS, _MOST_EFFORT = 4000, 4


class Target(Protocol):
    """What a sampler needs of a likelihood."""

    @property
    def ndim(self) -> int: ...
    def prior_transform(self, unit: ArrayLike) -> Floats: ...
    def __call__(self, theta: ArrayLike) -> Floats: ...


def affordable_effort(likelihood: Any) -> int:
    """The factor on a stage's usual calls, which are cheap for a fit of few pixels."""
    pixels = sum(one.sky.n_pixels for one in likelihood.maps.values())
    return int(np.clip(_USUAL_PIXELS // pixels, 1, _MOST_EFFORT))


def log_like_of_unit(target: Target, unit: Floats) -> Floats:
    return target(target.prior_transform(unit))


@dataclass(frozen=True)
class Draws:
    """Weighted points of the unit cube, and the evidence that they give."""

    unit: Floats
    log_like: Floats
    log_weight: Floats
    log_evidence: float
    log_evidence_error: float
    calls: int


@dataclass(frozen=True)
class Mode:
    mass: float
    mass_error: float
    effective_samples: float
    weights: Floats
    """Its part of each draw's weight."""


def normalised(log_weight: Floats) -> Floats:
    """Weights that sum to 1, or all zero if every point is impossible."""
    top = log_weight.max(initial=-np.inf)
    if top == -np.inf:
        return np.zeros_like(log_weight)
    weights = np.exp(log_weight - top)
    return weights / weights.sum()


def effective_size(weights: Floats) -> float:
    if not weights.any():
        return 0.0
    # A minor mode's weights would underflow when squared.
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / np.sum(scaled**2))


def equal_sample_size(weights: Floats) -> int:
    """How many equally weighted samples to make: e to the weights' entropy, as MultiNest does."""
    positive = weights[weights > 0]
    return min(round(np.exp(-np.sum(positive * np.log(positive)))), _MAX_SAMPLES)


def resample(weights: Floats, size: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of equally weighted draws, by systematic resampling, in random order."""
    edges = np.cumsum(weights)
    marks = (np.arange(size) + rng.random()) / size * edges[-1]
    return rng.permutation(np.minimum(np.searchsorted(edges, marks, side="right"), edges.size - 1))
