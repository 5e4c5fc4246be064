"""Mixtures of Student-t distributions: the proposals from which the evidence is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ...arguments.values import Floats
from ..draws import effective_size, resample
from .bend import Bend, fit_bend

_MAX_COMPONENTS = 12
_DEGREES = 12.0
# One wide, heavy-tailed component bounds the weights wherever the fit is too narrow.
_WIDE_SHARE, _WIDE_FACTOR, _WIDE_DEGREES = 0.08, 1.5, 4.0
_ACROSS_SHARE = 0.04
_FIT_POINTS = 8000
_ITERATIONS = 12


@dataclass(frozen=True)
class Mixture:
    shares: Floats
    means: Floats
    factors: Floats
    """The Cholesky factor of each scale matrix."""
    degrees: Floats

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
class BentMixture:
    """A mixture along a bend, and a small share of one that covers where the bend is wrong."""

    bend: Bend
    along: Mixture
    across: Mixture

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        plain = rng.binomial(count, _ACROSS_SHARE)
        along = self.bend.bent(self.along.draw(count - plain, rng))
        return np.concatenate([along, self.across.draw(plain, rng)])

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp(
            np.log1p(-_ACROSS_SHARE) + self.along.log_density(self.bend.straightened(points)),
            np.log(_ACROSS_SHARE) + self.across.log_density(points),
        )


@dataclass(frozen=True)
class ModeMixture:
    """A mixture for each mode. Each was fitted alone, so that none takes on another's width."""

    parts: Sequence[Mixture | BentMixture]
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
    center, spread = _extent(points, weights)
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


def fit_bent_mixture(
    points: Floats, weights: Floats, rng: np.random.Generator
) -> Mixture | BentMixture:
    """A plain mixture, unless the sample has curved ridges."""
    bend = fit_bend(points, weights)
    if not bend.steps:
        return fit_mixture(points, weights, rng)
    center, spread = _extent(points, weights)
    factor = _WIDE_FACTOR * np.linalg.cholesky(spread)
    across = Mixture(np.ones(1), center[None], factor[None], np.array([_WIDE_DEGREES]))
    return BentMixture(bend, fit_mixture(bend.straightened(points), weights, rng), across)


def _extent(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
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
