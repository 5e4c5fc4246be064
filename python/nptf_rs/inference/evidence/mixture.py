"""Mixtures of Student-t distributions: the proposals from which the evidence is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln

from ...arguments.values import Floats, Integers
from ..draws import effective_size, resample
from ..log_posterior import log_normal_density
from ..transport import Transport

_MAX_COMPONENTS = 12
_DEGREES = 12.0
# One wide, heavy-tailed component bounds the weights wherever the fit is too narrow.
_WIDE_SHARE, _WIDE_FACTOR, _WIDE_DEGREES = 0.08, 1.5, 4.0
_FIT_POINTS = 8000
_ITERATIONS = 12


@dataclass(frozen=True)
class Mixture:
    shares: Floats
    means: Floats
    factors: Floats
    """The Cholesky factor of each scale matrix."""
    degrees: Floats

    @classmethod
    def of_equals(cls, means: Floats, covariances: Floats, degrees: float) -> Self:
        shares, each = np.full((len(means), 2), [1 / len(means), degrees]).T
        return cls(shares, np.array(means), np.linalg.cholesky(covariances).astype(float), each)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        which = rng.choice(self.shares.size, count, p=self.shares)
        degrees = self.degrees[which]
        points = rng.standard_normal((count, self.means.shape[1]))
        points *= np.sqrt(degrees / rng.chisquare(degrees))[:, None]
        for component, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            points[which == component] = mean + points[which == component] @ factor.T
        return points

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_parts(points)[0], axis=0)

    def log_parts(self, points: Floats) -> tuple[Floats, Floats]:
        """Each component's share of the density, and its squared distances."""
        ndim, nu = points.shape[1], self.degrees[:, None]
        distances = np.empty((self.shares.size, len(points)))
        for row, mean, inverse in zip(
            distances, self.means, np.linalg.inv(self.factors), strict=True
        ):
            whitened = (points - mean) @ inverse.T
            np.einsum("ij,ij->i", whitened, whitened, out=row)
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        heights = gammaln((nu + ndim) / 2) - gammaln(nu / 2) - ndim / 2 * np.log(nu * np.pi)
        heights += (np.log(self.shares) - volumes)[:, None]
        return heights - (nu + ndim) / 2 * np.log1p(distances / nu), distances


@dataclass(frozen=True)
class Proposal:
    """A mixture for the leading entries, in a transport map's coordinates if there is one, times
    the standard normal for the fields' ε."""

    mixture: Mixture
    transport: Transport | None = None
    noises: int = 0

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        x = self.mixture.draw(count, rng)
        leading = self.transport.to_points(x)[0] if self.transport and count else x
        return np.hstack([leading, rng.standard_normal((count, self.noises))])

    def log_density(self, points: Floats) -> Floats:
        x, noise = np.hsplit(points, [points.shape[1] - self.noises])
        density = log_normal_density(noise)
        if self.transport:
            x = self.transport.from_points(x)
            density = density - self.transport.to_points(x)[1]
        density = density + self.mixture.log_density(x)
        return np.where(np.isnan(density), -np.inf, density)


@dataclass(frozen=True)
class ModeMixture:
    """A density for each mode. Each was fitted alone, so that none takes on another's width."""

    parts: Sequence["Mixture | Proposal | ModeMixture"]
    shares: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        sizes = rng.multinomial(count, self.shares) if len(self.parts) > 1 else [count]
        return np.concatenate(
            [part.draw(size, rng) for part, size in zip(self.parts, sizes, strict=True)]
        )

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_parts(points), axis=0)

    def log_parts(self, points: Floats) -> Floats:
        """Each mode's share of the density."""
        densities = np.array([part.log_density(points) for part in self.parts])
        return densities + np.log(self.shares)[:, None]

    def membership(self, points: Floats) -> Floats:
        """For each mode, the chance that each point is its own."""
        if len(self.parts) == 1:
            return np.ones((1, len(points)))
        parts = np.maximum(self.log_parts(points), -1e300)
        return np.exp(parts - np.logaddexp.reduce(parts, axis=0))

    def owners(self, points: Floats) -> Integers:
        return self.membership(points).argmax(axis=0)

    @classmethod
    def of_peaks(cls, centers: Floats, covariances: Floats, masses: Floats) -> Self:
        """With heavy tails, since a mode's flanks are seldom Gaussian."""
        pairs = zip(centers, covariances, strict=True)
        parts = [Mixture.of_equals(c[None], v[None], _WIDE_DEGREES) for c, v in pairs]
        return cls(parts, np.maximum(masses, 1e-300))


def fit_mixture(
    points: Floats, weights: Floats, rng: np.random.Generator, size: float | None = None
) -> Mixture:
    """Weighted expectation-maximisation, with as many components as the sample can support.

    `size` is its effective size, if the points are not independent.
    """
    ndim, size = points.shape[1], size or effective_size(weights)
    count = int(min(1000 + 3 * size, _FIT_POINTS))
    chosen, repeats = np.unique(resample(weights, count, rng), return_counts=True)
    points, weights = points[chosen], repeats * size / count
    center, spread = extent(points, weights)
    components = int(np.clip(size / (12 * ndim + 30), 1, _MAX_COMPONENTS))
    membership = _first_membership(
        (points - center) / np.sqrt(np.diag(spread)), weights, components, rng
    )
    pull = np.ones_like(membership)
    for _ in range(_ITERATIONS if components > 1 else 3):
        mixture = _maximise(points, weights * membership, pull)
        parts, distances = mixture.log_parts(points)
        membership = np.exp(parts - parts.max(axis=0))
        membership /= membership.sum(axis=0)
        pull = (_DEGREES + ndim) / (_DEGREES + distances)
    return Mixture(
        np.append((1 - _WIDE_SHARE) * mixture.shares, _WIDE_SHARE),
        np.vstack([mixture.means, center]),
        np.concatenate([mixture.factors, [_WIDE_FACTOR * np.linalg.cholesky(spread)]]),
        np.append(mixture.degrees, _WIDE_DEGREES),
    )


def extent(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean, and a covariance that is never singular."""
    center, spread = _moments(points, weights)
    return center, spread + np.diag(1e-9 * np.diag(spread) + 1e-20)


def _moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean = weights @ points / weights.sum()
    offsets = points - mean
    return mean, (offsets.T * weights) @ offsets / weights.sum()


def _first_membership(
    points: Floats, weights: Floats, components: int, rng: np.random.Generator
) -> Floats:
    """Each point joins the nearest of some well-spread seeds (k-means++)."""
    distances: list[Floats] = []
    chances = weights
    while len(distances) < components and chances.sum() > 0:
        seed = points[rng.choice(len(points), p=chances / chances.sum())]
        distances.append(np.sum((points - seed) ** 2, axis=1))
        chances = weights * np.min(distances, axis=0)
    return (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)


def _maximise(points: Floats, weights: Floats, pull: Floats) -> Mixture:
    """`weights` count effective samples. Few of them make a scale too narrow, so it is shrunk
    toward that of all components together."""
    sizes = weights.sum(axis=1)
    kept = np.flatnonzero(sizes >= min(1.0, sizes.max()))
    sizes, ndim = sizes[kept], points.shape[1]
    means, scales = map(
        np.array, zip(*(_moments(points, weights[k] * pull[k]) for k in kept), strict=True)
    )
    pooled = np.average(scales, axis=0, weights=sizes)
    pooled += np.diag(np.diag(pooled) * min(1.0, ndim / sizes.sum() ** 2 + 1e-9) + 1e-20)
    trust = (sizes / (sizes + ndim + 2))[:, None, None]
    factors = np.linalg.cholesky(trust * scales + (1 - trust) * pooled)
    return Mixture(sizes / sizes.sum(), means, factors, np.full(sizes.size, _DEGREES))
