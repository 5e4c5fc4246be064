"""The check for missed mass: a part of the posterior that a sampler's draws leave out.

It may be an arm of a ridge, a peak that no chain stayed at, or the wide, low plateau that a
doubtful source makes. In each, the posterior stands far higher above the density that was fitted to
the draws than it does at any of them. So take the level that only 1% of the draws exceed, and weigh
what lies above it by importance sampling from Gaussians in all those places. It should be 1% too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arguments.values import Floats
from ..draws import resample
from ..log_posterior import LogPosterior
from ..modes import Peak, Search, describe
from .mixture import Mixture, ModeMixture, Proposal, extent

# The shares of the draws that stand highest above their density.
_HIGHEST = np.array([0.01, 0.05])
# Less than this is let pass.
_LEAST_MASS = 0.02
# Draws from each Gaussian: for a first look, and if that meets this share of the mass.
_FIRST_DRAWS, _DRAWS, _TELLING, _MAX_DRAWS = 12, 200, 0.003, 6000
_MAX_WIDENINGS, _MAX_PIECES, _NEARLY_GAUSSIAN = 10, 30, 200.0
# A probe lies at most this far below a typical draw, in ln.
_DEEPEST_PROBE, _MAX_PROBES = 3.0, 3000
# It is worth a Gaussian if it stands so much higher than every draw, in ln.
_UNREACHED = 3.0
_SHOWN_POINTS = 200

Gaussian = tuple[Floats, Floats]


@dataclass(frozen=True)
class Sampled:
    """A sampler's draws, and the density that was fitted to others like them."""

    points: Floats
    heights: Floats
    weights: Floats
    size: float
    """Their effective number."""
    density: ModeMixture
    log_evidence: float

    def rises(self, points: Floats, heights: Floats) -> Floats:
        """ln of the posterior over the density."""
        return heights - np.maximum(self.density.log_density(points), -1e300)


@dataclass(frozen=True)
class Missed:
    share: float
    """About how much of the whole posterior, or 0 if that is not surely enough to matter."""
    points: Floats
    """Equally weighted draws of it."""


def probes_of(search: Search) -> Floats:
    """The high points that the search for modes passed, as rows of a point and its height. It
    climbs up along every arm of a ridge."""
    points, heights = search.trails[:, :-1], search.trails[:, -1]
    tops = np.array([peak.height for peak in search.peaks])[search.owners(points)]
    probes = search.trails[heights > tops - points.shape[1] / 2 - _DEEPEST_PROBE]
    return probes[:: 1 + len(probes) // _MAX_PROBES]


def missed_mass(
    log_posterior: LogPosterior,
    sampled: Sampled,
    rng: np.random.Generator,
    peaks: Sequence[Peak] = (),
    probes: Floats | None = None,
) -> Missed:
    rises = sampled.rises(sampled.points, sampled.heights)
    levels = np.quantile(rises, 1 - _HIGHEST, weights=sampled.weights, method="inverted_cdf")
    if probes is not None:
        is_lost = sampled.rises(probes[:, :-1], probes[:, -1]) > rises.max() + _UNREACHED
        peaks = [*peaks, *_pieces(log_posterior, probes[is_lost])]
    means, covariances = zip(
        *_wider(log_posterior, sampled), *(peak.gaussian for peak in peaks), strict=True
    )
    mixture = Mixture.of_equals(np.array(means), np.array(covariances), _NEARLY_GAUSSIAN)
    proposal = Proposal(mixture, noises=log_posterior.ndim - log_posterior.leading)

    def above(each: int) -> tuple[Floats, Floats]:
        """Draws, and for each level what each adds to the mass above it, as a share of Z."""
        points = proposal.draw(min(each * len(means), _MAX_DRAWS), rng)
        heights = log_posterior(points)
        logs = heights - proposal.log_density(points) - sampled.log_evidence
        shares = np.exp(np.minimum(logs, 300)) / len(points)
        return points, np.where(sampled.rises(points, heights) > levels[:, None], shares, 0)

    points, shares = above(_FIRST_DRAWS)
    if shares[0].sum() < _TELLING:
        return Missed(0.0, points[:0])
    points, shares = above(_DRAWS)
    # The weights have heavy tails, so a few draws alone prove nothing.
    least = shares.sum(axis=1) - 2.5 * np.linalg.norm(shares, axis=1)
    is_missed = least > _HIGHEST + 4 * np.sqrt(_HIGHEST / sampled.size) + _LEAST_MASS
    if not is_missed.any():
        return Missed(0.0, points[:0])
    excess = float(np.max(is_missed * (shares.sum(axis=1) - _HIGHEST)))
    return Missed(excess / (1 + excess), points[resample(shares[-1], _SHOWN_POINTS, rng)])


def _pieces(log_posterior: LogPosterior, probes: Floats) -> Iterator[Peak]:
    """The curvature at the highest probe that no earlier piece covers, again and again."""
    left = probes[np.argsort(-probes[:, -1])]
    for _ in range(_MAX_PIECES):
        if not len(left):
            return
        yield (piece := describe(log_posterior, (left[0, :-1], left[0, -1])))
        left = left[piece.distances(left[:, :-1]) > 3 * log_posterior.ndim]


def _wider(log_posterior: LogPosterior, sampled: Sampled) -> Iterator[Gaussian]:
    """For each mode, those that lead to the prior, and those with one component at its prior."""
    names = [name.rpartition(".")[0] for name in log_posterior.likelihood.space.coordinates.names]
    components = [np.equal(names, name) for name in dict.fromkeys(names) if len(set(names)) > 1]
    identity = np.eye(log_posterior.leading)
    for weights in sampled.density.membership(sampled.points) * sampled.weights:
        if weights.sum() < _TELLING:
            continue
        mean, covariance = extent(sampled.points[:, : log_posterior.leading], weights)
        variances, axes = np.linalg.eigh(covariance)
        variances = np.maximum(variances, 1e-14)
        # Each is about twice as wide as the one before.
        count = int(np.clip(math.ceil(-math.log(variances[0], 4)), 1, _MAX_WIDENINGS))
        for factor in np.geomspace(2, max(1 / variances[0], 2), count + 1):
            wider = np.minimum(factor * variances, np.maximum(variances, 1))
            kept = np.clip((1 - wider) / np.maximum(1 - variances, 1e-9), 0, 1)
            yield axes @ (np.where(variances < 1, kept, 1) * (mean @ axes)), axes * wider @ axes.T
        spread = axes * (1.3 * variances) @ axes.T
        for is_free in components:
            yield np.where(is_free, 0, mean), np.where(is_free | is_free[:, None], identity, spread)
