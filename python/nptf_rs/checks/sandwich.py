"""Godambe's sandwich (Varin, Reid and Firth 2011), and what it does to a posterior or a best fit.

The likelihood claims an information H, and its score has the variance J, so its true information
is H J⁻¹ H. Each parameter is in units of its prior's width. Every array may have a leading axis of
replicas, by which the noise is measured.
"""

from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats, Integers

# Less information than this, in units of the prior's, is as good as none.
_LEAST_INFORMATION = 0.01
# Keeps a direction that the data hardly constrain from pulling on the others.
_DAMPING = 0.02
# No sky counts for more than this many times the information of a typical one.
_OUTLIER = 3.0
# A lower J / H than this is noise.
_LEAST_INFLATION = 0.25


@dataclass(frozen=True)
class Sandwich:
    bias: Floats
    """The score's mean."""
    claimed: Floats
    variance: Floats

    def among(self, columns: Integers) -> "Sandwich":
        claimed, variance = (
            m[..., columns, :][..., columns] for m in (self.claimed, self.variance)
        )
        return Sandwich(self.bias[..., columns], claimed, variance)

    def inflation(self, to_points: Floats) -> tuple[Floats, Floats]:
        """The score's variance and mean, in units in which independent pixels would give 1 and 0.

        Their axes are those of a fit's own errors, which `to_points` makes from white noise.
        """
        unit = power(to_points.T @ self.claimed @ to_points, -0.5) @ to_points.T
        inflation = unit @ self.variance @ unit.swapaxes(-1, -2)
        return power(inflation, 1, _LEAST_INFLATION), times(unit, self.bias)


@dataclass(frozen=True)
class Scores:
    """Of simulated skies, each at its own truth."""

    totals: Floats
    """The gradient of ln L."""
    detailed: Integers
    """The skies that also have the next two."""
    claims: Floats
    """The sum over pixels of the outer product of each one's gradient."""
    products: Floats
    """The same over the pairs of pixels that are linked."""
    linked_share: float
    """How much of the square of the score's mean is in those."""
    wholes: list[int]
    """Parameters that have no score by pixel, and are taken to be apart from the others."""

    def pooled(self, weights: Floats) -> Sandwich:
        """With a row of weights on the skies for each replica."""
        weights = weights / weights.sum(axis=-1, keepdims=True)
        bias = weights @ self.totals
        own = weights[..., self.detailed] * self._tamed()
        own /= own.sum(axis=-1, keepdims=True)
        floor = _LEAST_INFORMATION * np.eye(self.totals.shape[1])
        square = self.linked_share * bias[..., None] * bias[..., None, :]
        claimed, products = (np.tensordot(own, each, 1) for each in (self.claims, self.products))
        variance, offsets = products - square, (self.totals - bias[0])[:, self.wholes]
        variance[:, self.wholes] = variance[..., self.wholes] = 0
        variance[:, *np.ix_(self.wholes, self.wholes)] = (weights[:, None] * offsets.T) @ offsets
        return Sandwich(bias, claimed + floor, variance + floor)

    def _tamed(self) -> Floats:
        """A rare, very bright source would rule both H and J, so its sky counts for less. The mean
        of the score needs every sky in full: it is only with those that it comes to zero."""
        weights, floor = np.ones(len(self.claims)), np.eye(self.totals.shape[1])
        for _ in range(3):
            mean = np.average(self.claims, axis=0, weights=weights)
            unit = power(mean + _LEAST_INFORMATION * floor, -0.5)
            excess = np.linalg.eigvalsh(unit @ self.claims @ unit)[:, -1]
            weights = 1 / np.maximum(excess / (_OUTLIER * np.median(excess) + 1e-9), 1)
        return weights


def posterior_map(mean: Floats, covariance: Floats, sandwich: Sandwich) -> tuple[Floats, Floats]:
    """The mean that a posterior would have if its likelihood had the true information, and the
    matrix that takes each draw's offset there. The prior is the standard normal."""
    # From here on the posterior's covariance is the unit matrix.
    to_points, to_white = power(covariance, 0.5), power(covariance, -0.5)
    variances, axes = np.linalg.eigh(covariance)
    share = np.clip(1 - variances, 0, 1)
    root = (axes * np.sqrt(share)) @ axes.T
    inflation, bias = sandwich.inflation(to_points)
    deflation, unit = np.linalg.inv(inflation), np.eye(mean.size)

    # Every change passes through `root`, so none reaches what only the prior constrains.
    change = root @ (deflation - unit)
    new_covariance = np.linalg.inv(unit + change @ root)
    # The score that balances the prior's pull, in units of its claimed error.
    score = (axes * np.sqrt(share) / (share + _DAMPING)) @ axes.T @ to_points @ mean
    move = times(new_covariance, change @ score - times(root @ deflation, bias))
    return mean + move @ to_points, to_points @ power(new_covariance, 0.5) @ to_white


def fit_errors(covariance: Floats, sandwich: Sandwich) -> tuple[Floats, Floats]:
    """The bias of a best fit with that covariance, and its true covariance."""
    errors = np.sqrt(np.diag(covariance))
    to_points = errors[:, None] * power(covariance / np.outer(errors, errors), 0.5)
    inflation, bias = sandwich.inflation(to_points)
    return times(to_points, bias), to_points @ inflation @ to_points.T


def signed_root(sandwich: Sandwich, place: int) -> tuple[Floats, Floats]:
    """The mean and the spread of one parameter's ±√(test statistic), which Wilks takes as 0 and 1.

    The other parameters' bounds hold them about as a prior of their width would.
    """
    others = np.diag(np.arange(sandwich.bias.shape[-1]) != place)
    row = np.linalg.inv(sandwich.claimed + others)[..., place, :]
    claimed, true = (
        np.sum(row * times(each, row), -1) for each in (sandwich.claimed, sandwich.variance)
    )
    spread = np.sqrt(np.maximum(true / claimed, _LEAST_INFLATION))
    return np.sum(row * sandwich.bias, axis=-1) / np.sqrt(claimed), spread


def times(matrix: Floats, vector: Floats) -> Floats:
    return (matrix @ vector[..., None])[..., 0]


def power(matrix: Floats, exponent: float, least: float = 0.0) -> Floats:
    """Of a symmetric matrix, whose eigenvalues are first raised to `least`."""
    values, axes = np.linalg.eigh(matrix)
    values = np.maximum(values, np.maximum(least, 1e-14 * values[..., -1:]))
    return (axes * values[..., None, :] ** exponent) @ axes.swapaxes(-1, -2)
