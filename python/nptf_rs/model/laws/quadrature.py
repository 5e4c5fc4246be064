"""Where to cut ln S into panels, so that a Gauss rule in each integrates a law to 1e-8."""

import functools
import math
from typing import Any

import numpy as np

from ...arguments.values import Floats, frozen

ORDER = 8
FARTHEST = 1e8
"""In ln S. An integrand that has not fallen off by here is taken to diverge."""

# A rule holds across eight e-folds. Wider panels lie where a steep integrand has died away.
_TAIL = np.concatenate([[22.0, 33.0, 50.0], np.geomspace(150, FARTHEST, 11)])
COARSE_EDGES = frozen(np.concatenate([-_TAIL[::-1], np.linspace(-15, 15, 21), _TAIL]))
_LADDER = 1.5 / 4.0 ** np.arange(6)


def around(kink: Any) -> Any:
    """Edges that close in on a kink, toward which an integrand may rise at any rate."""
    return kink + np.concatenate([[0.0], _LADDER, -_LADDER])


def _highest_mean(max_order: int) -> float:
    return max_order + 8 * math.sqrt(max_order) + 70


@functools.lru_cache(maxsize=32)
def poisson_edges(max_order: int, spread: float = 1.0) -> Floats:
    """Edges in ln y that resolve y^m e^-y, whose width is 1 / √m, up to `max_order`.

    They do so too if y is made smaller by up to the factor `spread`.
    """
    top, edges = _highest_mean(max_order), [-3.0]
    while (mean := math.exp(edges[-1])) < top * spread:
        edges.append(edges[-1] + 2.6 / math.sqrt(min(mean, top) + 5))
    return frozen(np.array(edges))


def kernel_edges(max_order: int, faintest: float, brightest: float) -> Floats:
    """Edges in ln S, where a pixel gets from `faintest` to `brightest` times a source's counts."""
    fine = poisson_edges(max_order, brightest / faintest) - math.log(brightest)
    coarse = COARSE_EDGES[(fine[0] - 0.3 > COARSE_EDGES) | (fine[-1] + 0.3 < COARSE_EDGES)]
    return np.concatenate([coarse, fine])
