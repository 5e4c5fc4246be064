"""Mass on a wide, low plateau, which chains on a narrow peak can leave out and still agree.

A doubtful source makes one: without it, the parameters that describe it fill their priors. Draws
from Gaussians that are wider than the chains weigh what lies below the chains' lowest densities.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...arguments.values import Floats
from ..convergence import effective_samples
from ..evidence.mixture import Mixture
from ..surface import GradientSurface, log_normal_density
from .chains import LOG_DENSITY
from .groups import Group

# The shares of the chains' draws whose densities are the lowest.
_LOWEST = np.array([0.01, 0.05])
_MAX_WIDENINGS = 10
# Draws from each Gaussian: for a first look, and if that meets this share of the mass.
_FIRST_DRAWS, _DRAWS, _TELLING = 12, 200, 0.003
_MAX_DRAWS = 6000
# A lighter plateau than this is let pass.
_LEAST_MASS = 0.02
_NEARLY_GAUSSIAN = 200.0


def plateau_mass(
    surface: GradientSurface,
    heights_of: Callable[[Floats], Floats],
    draws: Floats,
    groups: list[Group],
    log_evidence: float,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """About what share of the posterior the chains leave out, or 0, and the calls that it took."""
    leading, groups = surface.leading, [group for group in groups if group.is_major]
    heights = draws[..., LOG_DENSITY] - log_normal_density(draws[..., leading:LOG_DENSITY])
    levels, samples = _lowest_levels(heights, groups)
    proposal = _wider(surface, [np.concatenate(draws[own.chains, :, :leading]) for own in groups])

    def shares_below(count: int) -> Floats:
        """For each level, what each draw adds to the mass below it, as a share of Z."""
        points = proposal.draw(count, rng)
        noise = rng.standard_normal((count, surface.ndim - leading))
        own = heights_of(np.hstack([points, noise])) - log_normal_density(noise)
        shares = np.exp(np.minimum(own - proposal.log_density(points) - log_evidence, 300)) / count
        return np.where(own < levels[:, None], shares, 0)

    first, count = (min(each * proposal.shares.size, _MAX_DRAWS) for each in (_FIRST_DRAWS, _DRAWS))
    if shares_below(first)[0].sum() < _TELLING:
        return 0.0, first
    shares = shares_below(count)
    # The weights have heavy tails, so a few draws alone prove nothing.
    least = shares.sum(axis=1) - 2.5 * np.linalg.norm(shares, axis=1)
    is_lost = least > _LOWEST + 4 * np.sqrt(_LOWEST / samples) + _LEAST_MASS
    excess = float(np.max(is_lost * (shares.sum(axis=1) - _LOWEST)))
    return excess / (1 + excess), first + count


def _lowest_levels(heights: Floats, groups: list[Group]) -> tuple[Floats, float]:
    """And the number of independent draws on which they rest."""
    parts = [heights[group.chains] for group in groups]
    masses = np.array([group.mass for group in groups])
    sizes = np.array([own.size for own in parts])
    values, weights = np.concatenate(parts, axis=None), np.repeat(masses / sizes, sizes)
    order = np.argsort(values)
    levels = np.interp(_LOWEST, np.cumsum(weights[order]), values[order])
    samples = np.fmin(sizes, [effective_samples(own[..., None])[0] for own in parts])
    return levels, 1 / np.sum(masses**2 / samples)


def _wider(surface: GradientSurface, modes: list[Floats]) -> Mixture:
    owners = [name.rpartition(".")[0] for name in surface.likelihood.space.coordinates.names]
    components = [np.equal(owners, name) for name in dict.fromkeys(owners) if len(set(owners)) > 1]
    means, covariances = zip(
        *(each for points in modes for each in _gaussians(points, components)), strict=True
    )
    shares, degrees = np.full((len(means), 2), [1 / len(means), _NEARLY_GAUSSIAN]).T
    return Mixture(shares, np.array(means), np.linalg.cholesky(covariances), degrees)


def _gaussians(points: Floats, components: list[np.ndarray]) -> Iterator[tuple[Floats, Floats]]:
    """Those that lead from a mode to the prior, and those with one component at its prior."""
    mean, identity = points.mean(axis=0), np.eye(points.shape[1])
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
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
