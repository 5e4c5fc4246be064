"""The mean counts that a model predicts."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._values import Floats
from ..model import power_law
from .base import BaseLikelihood


def strength(law: Floats, low: float = 0.0, high: float = np.inf) -> Any:
    """The factor on a component's counts template: its norm, times ∫ S B dS for a population."""
    norm, indices, breaks = power_law.split_law(law)
    if breaks.shape[-1] == 0:
        return norm
    return times(norm, power_law.integral(indices, breaks, 1, low, high))


def times(factor: Any, total: Any) -> Any:
    """A product in which no sources give nothing, even under a law whose integral diverges."""
    with np.errstate(invalid="ignore"):
        return np.where(factor == 0, 0.0, factor * total)


def expected_counts(
    likelihood: BaseLikelihood, theta: Floats, bin_name: str, names: Iterable[str]
) -> Floats:
    """The sum of some components, in each unmasked pixel of a bin."""
    energy_bin, values = likelihood._bins[bin_name], likelihood._mapping(theta)
    total = np.zeros(energy_bin.sky.n_pixels)
    for name in names:
        law = values[likelihood._spans[bin_name, name]]
        total += times(energy_bin.counts_template(name), strength(law))
    return total
