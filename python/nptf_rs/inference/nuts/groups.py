"""Which chains are in one mode, and whether they have mixed."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...arguments.values import Floats
from ..convergence import Convergence
from ..draws import normalised
from ..log_posterior import GradientLogPosterior
from .chains import LOG_DENSITY

MAX_R_HAT = 1.02
APART = 6.0
"""Chains whose means are this many of their own widths apart are in different modes."""
MINOR_MASS = 1e-3
"""A mode with less mass than this need not mix for the run to be trusted."""


@dataclass(frozen=True)
class Group:
    """The chains of one mode."""

    chains: list[int]
    mass: float
    convergence: Convergence
    """Of the physical parameters, and then of any fields at their nodes."""

    @property
    def is_major(self) -> bool:
        return self.mass >= MINOR_MASS

    def shortfall(self, wanted: float) -> float:
        """Its least effective sample size, over the one that its mass calls for."""
        least = min(self.convergence.bulk_samples.min(), self.convergence.tail_samples.min())
        return float(least / max(wanted * self.mass, min(wanted, 100)))

    def has_mixed(self, wanted: float) -> bool:
        is_good = self.shortfall(wanted) >= 1 and self.convergence.r_hat.max() <= MAX_R_HAT
        return bool(is_good or not self.is_major)


def together(points: Floats) -> list[list[int]]:
    """The chains of each mode."""
    from scipy.sparse.csgraph import connected_components

    is_near = np.eye(len(points), dtype=bool)
    for one, other in itertools.combinations(range(len(points)), 2):
        is_near[one, other] = _gap(points[one], points[other]) < APART
    count, labels = connected_components(is_near, directed=False)
    return [np.flatnonzero(labels == group).tolist() for group in range(count)]


def _gap(one: Floats, other: Floats) -> float:
    """The greatest along any axis, or along the line that parts two chains best. That line is found
    from their even draws and judged on their odd ones."""
    scales = np.hypot(one.std(axis=0), other.std(axis=0)) + 1e-300
    offsets = (one.mean(axis=0) - other.mean(axis=0)) / scales
    if len(one) < 8 or np.abs(offsets).max() > APART:
        return float(np.abs(offsets).max())
    one, other = one / scales, other / scales
    spread = np.atleast_2d(np.cov(one[::2].T) + np.cov(other[::2].T))
    spread += np.eye(scales.size) * (1e-6 + (2 * scales.size / len(one)) ** 2)
    line = np.linalg.solve(spread, one[::2].mean(axis=0) - other[::2].mean(axis=0))
    first, second = one[1::2] @ line, other[1::2] @ line
    along = abs(first.mean() - second.mean()) / (np.hypot(first.std(), second.std()) + 1e-300)
    return float(max(along, np.abs(offsets).max()))


def groups_of(log_posterior: GradientLogPosterior, draws: Floats, with_fields: bool) -> list[Group]:
    """Their masses are rough: each mode is taken to have a Gaussian's entropy."""
    points = draws[..., : log_posterior.leading]
    members = together(points)
    log_masses = [
        draws[own, :, LOG_DENSITY].mean()
        + np.linalg.slogdet(np.atleast_2d(np.cov(np.concatenate(points[own]).T)))[1] / 2
        if len(members) > 1
        else 0.0
        for own in members
    ]
    named = log_posterior.named(np.concatenate(points))
    columns = list(log_posterior.likelihood.space.coordinates.physical(list(named.T)).values())
    if log_posterior.whitening and (with_fields or not columns):
        columns.append(log_posterior.log_factors(np.concatenate(draws[..., :LOG_DENSITY])))
    values = np.column_stack(columns).reshape(*points.shape[:2], -1)
    masses = normalised(np.nan_to_num(log_masses, neginf=-1e300))
    return [
        Group(own, mass, Convergence.of(values[own], log_posterior.threads))
        for own, mass in zip(members, masses, strict=True)
    ]
