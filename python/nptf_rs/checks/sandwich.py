"""Godambe's sandwich, applied to the likelihood's part of a posterior.

The coordinates are those in which the prior is the standard normal. The likelihood claims an
information H, and its score has the variance J, so its true information is H J⁻¹ H.
"""

from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats

# Less information than this, in units of the prior's, is as good as none.
_LEAST_INFORMATION = 0.01
# Keeps a direction that the data hardly constrain from pulling on the others.
_DAMPING = 0.02
# No sky counts for more than this many times the information of a typical one.
_OUTLIER = 3.0


@dataclass(frozen=True)
class Scores:
    """For each simulated sky, at its own truth."""

    totals: Floats
    """The gradient of ln L."""
    products: Floats
    """The sum over pixels of the outer product of each one's gradient."""


def stretch(points: Floats, weights: Floats, scores: Scores, shifts: bool) -> Floats:
    """Weighted draws, moved to where they would lie if the likelihood had its true information.

    With `shifts`, the score's mean is taken out too.
    """
    mean = weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean)
    # From here on the posterior's covariance is the unit matrix.
    to_points, to_white = _power(covariance, 0.5), _power(covariance, -0.5)
    variances, axes = np.linalg.eigh(covariance)
    share = np.clip(1 - variances, 0, 1)
    root = (axes * np.sqrt(share)) @ axes.T
    inflation, bias = _inflation(scores, to_points, _LEAST_INFORMATION * covariance)
    deflation, unit = np.linalg.inv(inflation), np.eye(mean.size)

    # Every change passes through `root`, so none reaches what only the prior constrains.
    change = root @ (deflation - unit)
    new_covariance = np.linalg.inv(unit + change @ root)
    # The score that balances the prior's pull, in units of its claimed error.
    score = (axes * np.sqrt(share) / (share + _DAMPING)) @ axes.T @ to_points @ mean
    move = new_covariance @ (change @ score - shifts * root @ deflation @ bias)
    return mean + (move + (points - mean) @ to_white @ _power(new_covariance, 0.5)) @ to_points


def _inflation(scores: Scores, to_points: Floats, floor: Floats) -> tuple[Floats, Floats]:
    """The score's variance and mean, in units in which independent pixels would give 1 and 0."""
    totals, products = scores.totals @ to_points, to_points @ scores.products @ to_points
    # A rare, very bright source would rule both sums. A sky that has one also claims more.
    weights = np.ones(len(totals))
    for _ in range(3):
        claimed = np.average(products, axis=0, weights=weights) + floor
        unit = _power(claimed, -0.5)
        excess = np.linalg.eigvalsh(unit @ products @ unit)[:, -1]
        weights = 1 / np.maximum(excess / (_OUTLIER * np.median(excess) + 1e-9), 1)
    bias = np.average(totals, axis=0, weights=weights)
    variance = ((totals - bias).T * weights) @ (totals - bias) / weights.sum() + floor
    unit = _power(np.average(products, axis=0, weights=weights) + floor, -0.5)
    return unit @ variance @ unit, unit @ bias


def _power(matrix: Floats, exponent: float) -> Floats:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-14 * values.max()) ** exponent) @ axes.T
