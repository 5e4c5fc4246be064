"""Whether importance weights have a tail that is light enough for their mean to be trusted."""

import numpy as np

from ...arguments.values import Floats
from ..draws import normalised

MAX_PARETO_K = 0.7
"""Above this the weights' tail is too heavy for their mean to have settled (as in PSIS)."""


def pareto_k(log_weight: Floats) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest weights.

    This is the posterior-mean estimator of Zhang and Stephens, which PSIS uses. SciPy's maximum
    likelihood fit is unstable at the negative shapes of a good proposal, and ArviZ's takes half a
    second to import.
    """
    length = int(min(0.2 * log_weight.size, 3 * np.sqrt(log_weight.size)))
    largest = np.sort(normalised(log_weight))[-length - 1 :]
    excess = largest[1:] - largest[0]
    if length < 5 or excess[length // 4] <= 1e-200:
        return np.inf
    grid = np.arange(30 + int(np.sqrt(length))) + 0.5
    rates = 1 / excess[-1] + (1 - np.sqrt(grid.size / grid)) / (3 * excess[length // 4])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = rates @ normalised(length * (np.log(-rates / shapes) - shapes - 1))
    return float(np.log1p(-rate * excess).mean())
