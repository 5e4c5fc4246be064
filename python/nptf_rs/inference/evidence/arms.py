"""Arms of the posterior that a proposal does not reach.

Few live points can lose an arm of a ridge, but the search for modes climbs up along all of them.
The high points that it passed are the *probes*: rows of a point and its height.
"""

import math

import numpy as np
from scipy.special import logsumexp

from ...arguments.values import Floats
from ..modes import Search, describe
from ..surface import Surface
from .mixture import ModeMixture

# A probe lies at most this far below a typical draw, in ln.
_DEEPEST_PROBE, _MAX_PROBES = 3.0, 3000
# It is not reached if it would outweigh every draw by so much, in ln.
_UNREACHED = 3.0
# A lighter arm costs the proposal more than it adds. Its mass is far more often overestimated.
_LEAST_MASS, _MOST_MASS = 0.03, 0.5
_MAX_PIECES = 30


def probes_of(search: Search) -> Floats:
    points, heights = search.trails[:, :-1], search.trails[:, -1]
    tops = np.array([peak.height for peak in search.peaks])[search.owners(points)]
    probes = search.trails[heights > tops - points.shape[1] / 2 - _DEEPEST_PROBE]
    return probes[:: 1 + len(probes) // _MAX_PROBES]


def lost_arms(
    surface: Surface, probes: Floats, proposal: ModeMixture, log_weights: Floats
) -> tuple[Floats, float]:
    """The points that would far outweigh every draw, and about what share of Z lies around them.
    That is 0 if it is too little to matter."""
    own_weights = probes[:, -1] - proposal.log_density(probes[:, :-1])
    lost = probes[own_weights > log_weights.max() + _UNREACHED]
    mass = _mass_around(surface, lost, logsumexp(log_weights) - math.log(len(log_weights)))
    return lost[:, :-1], mass * (mass >= _LEAST_MASS)


def _mass_around(surface: Surface, probes: Floats, log_evidence: float) -> float:
    """By Laplace's method, at the highest probe that no earlier piece covers."""
    left, mass = probes[np.argsort(-probes[:, -1])], 0.0
    for _ in range(_MAX_PIECES):
        if not len(left) or mass >= _MOST_MASS:
            return min(mass, _MOST_MASS)
        piece = describe(surface, (left[0, :-1], left[0, -1]))
        mass += math.exp(min(piece.log_mass - log_evidence, 0))
        left = left[piece.distances(left[:, :-1]) > 3 * surface.ndim]
    return _MOST_MASS
