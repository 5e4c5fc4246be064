"""Searching for the posterior's modes on purpose.

A sampler loses a mode whose volume is a small part of another's, whatever its mass. Its basin is
far larger than that volume, so climbing from draws of the prior finds it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Flags, Floats, Integers
from ..errors import RunError
from .ascent import climb, climb_together
from .draws import affordable_effort, normalised
from .evidence.mixture import ModeMixture
from .log_posterior import LogPosterior, to_unit
from .ranks import Ranks

LogPosteriorOf = Callable[[Ranks], LogPosterior]
"""Gives each rank its own. It must be a module's function, to be sent to them."""

NEGLIGIBLE_LOG_MASS = -12.0
"""A peak this far below the heaviest is dropped. The margin is for its rough estimate."""

_MAX_PEAKS = 16
# With more, no number of draws from the prior is dense enough to tell basins apart.
_FEW_DIMENSIONS = 14
# The search ends when so many starts, or those that so many calls pay for, have found no new peak.
_QUIET_STARTS, _QUIET_CALLS = 256, 3000
# Basins shrink with each dimension. From so many on, a fit of few pixels has a wider search.
_SMALL_BASINS = 4
_CHOSEN_STARTS, _FIRST_BATCH = 48, 16
_REACH = 8.0
# Two points are on one mode if the line between them dips no more than this below both.
_VALLEY = 1.5


@dataclass(frozen=True)
class Peak:
    """A local maximum, and the Gaussian that has its curvature."""

    center: Floats
    height: float
    factor: Floats
    """The covariance is this times its transpose."""

    @property
    def log_mass(self) -> float:
        volume = np.linalg.slogdet(self.factor)[1] + self.center.size / 2 * math.log(2 * math.pi)
        return self.height + volume

    @property
    def gaussian(self) -> tuple[Floats, Floats]:
        """Its mean, and a covariance that rounding cannot make singular."""
        covariance = self.factor @ self.factor.T
        return self.center, covariance + 1e-12 * np.diag(np.diag(covariance))

    def distances(self, points: Floats) -> Floats:
        """Squared, in its own widths."""
        return np.sum(np.linalg.solve(self.factor, (points - self.center).T) ** 2, axis=0)

    def holds(self, points: Floats, heights: Any) -> Any:
        """Whether each lies within it, and about as high as it should there."""
        distances, rises = self.distances(points), heights - self.height
        return (distances < self.center.size + 3) & (-0.5 * distances - 2 < rises) & (rises < 1)

    def as_row(self) -> Floats:
        return np.concatenate([self.center, [self.height], self.factor.ravel()])

    @classmethod
    def from_row(cls, row: Floats) -> "Peak":
        ndim = math.isqrt(row.size)
        return cls(row[:ndim], float(row[ndim]), row[ndim + 1 :].reshape(ndim, ndim))


@dataclass(frozen=True)
class Search:
    peaks: list[Peak]
    """The heaviest first."""
    calls: int
    left_out: int
    """How many more were seen than can be kept."""
    starts: int
    """How many climbs began at plain draws from the prior."""
    trails: Floats
    """A row for each point that they passed, and then its height."""

    def owners(self, points: Floats) -> Integers:
        centers, covariances = zip(*(peak.gaussian for peak in self.peaks), strict=True)
        masses = normalised(np.array([peak.log_mass for peak in self.peaks]))
        return ModeMixture.of_peaks(np.array(centers), np.array(covariances), masses).owners(points)


def unseen_basin(starts: int) -> float | None:
    """The share of the prior that so many starts would all miss only once in 20 searches."""
    return 1 - 0.05 ** (1 / starts) if starts else None


def find_modes(
    ranks: Ranks,
    log_posterior_of: LogPosteriorOf,
    rng: np.random.Generator,
    known: tuple[Floats, Floats] | None = None,
    negligible: float = NEGLIGIBLE_LOG_MASS,
) -> Search:
    """`known` holds points that a sampler found, and their heights."""
    log_posterior = SharedLogPosterior(ranks, log_posterior_of)
    ndim, is_small = log_posterior.ndim, log_posterior.ndim <= _FEW_DIMENSIONS
    effort = affordable_effort(ranks.target) if ndim >= _SMALL_BASINS else 1
    count = min(500 + 250 * ndim, 3000) if is_small else 500 * effort
    points = rng.standard_normal((count, ndim))
    heights = log_posterior(points)
    while not np.isfinite(heights).any() and known is None:
        if log_posterior.calls > 100_000:
            raise RunError(
                f"ln L is -inf at each of {log_posterior.calls:,} draws from the prior: "
                "the priors lie almost wholly outside the model's domain"
            )
        heights = log_posterior(points := rng.standard_normal(points.shape))
    plain = points[np.isfinite(heights)]
    if known is not None:
        points, heights = np.concatenate([points, known[0]]), np.concatenate([heights, known[1]])
    chosen = _starts(points, heights, _CHOSEN_STARTS if is_small else 4)
    peaks = [describe(log_posterior, summit(log_posterior, chosen[0]))]
    peaks = _with_more(log_posterior, peaks, chosen[1:], negligible)

    used, quiet_since, batch = 0, (0, log_posterior.calls), _FIRST_BATCH
    while batch and used < len(plain) and len(peaks) <= _MAX_PEAKS:
        more = _with_more(log_posterior, peaks, plain[used : used + batch], negligible)
        used = min(used + batch, len(plain))
        if len(more) > len(peaks):
            peaks, quiet_since = more, (used, log_posterior.calls)
        quiet, spent = used - quiet_since[0], log_posterior.calls - quiet_since[1]
        affordable = int(quiet * (effort * _QUIET_CALLS / spent - 1)) if quiet else _FIRST_BATCH
        batch = min(
            effort * _QUIET_STARTS - quiet, affordable if affordable >= _FIRST_BATCH / 2 else 0
        )
    peaks.sort(key=lambda peak: -peak.log_mass)
    peaks = [peak for peak in peaks if peak.log_mass > peaks[0].log_mass + negligible]
    left_out, trails = len(peaks[_MAX_PEAKS:]), np.concatenate(log_posterior.trails)
    return Search(peaks[:_MAX_PEAKS], log_posterior.calls, left_out, used, trails)


def _with_more(
    log_posterior: LogPosterior, peaks: list[Peak], starts: Floats, negligible: float
) -> list[Peak]:
    """With any new peaks that lie above some starts."""

    def has_arrived(points: Floats, heights: Floats) -> Flags:
        return np.any([peak.holds(points, heights) for peak in peaks], axis=0)

    if not len(starts):
        return peaks
    centers, heights = climb_together(log_posterior.values_and_gradients, starts, has_arrived)
    peaks, along = list(peaks), np.linspace(0, 1, 12)[1:-1, None]

    def is_new(center: Floats, height: float) -> bool:
        if any(peak.holds(center, height) for peak in peaks):
            return False
        lines = np.concatenate([center + along * (peak.center - center) for peak in peaks])
        dips = log_posterior(lines).reshape(len(peaks), -1).min(axis=1)
        joined = [
            p for p, dip in zip(peaks, dips, strict=True) if dip > min(height, p.height) - _VALLEY
        ]
        return not joined or height > joined[0].height + _VALLEY

    for place in np.argsort(-heights, kind="stable"):
        # No mode is wider than the prior.
        ceiling = heights[place] + log_posterior.ndim / 2 * math.log(2 * math.pi)
        if ceiling < max(peak.log_mass for peak in peaks) + negligible:
            break
        if is_new(centers[place], heights[place]) and is_new(
            *(end := summit(log_posterior, centers[place]))
        ):
            peaks.append(describe(log_posterior, end))
    return peaks


class SharedLogPosterior(LogPosterior):
    """The leader's, whose batches the ranks share."""

    def __init__(self, ranks: Ranks, log_posterior_of: LogPosteriorOf) -> None:
        self.ranks, self.log_posterior_of, self.own = (
            ranks,
            log_posterior_of,
            log_posterior_of(ranks),
        )
        self.likelihood, self.ndim, self.leading = (
            self.own.likelihood,
            self.own.ndim,
            self.own.leading,
        )
        self.trails: list[Floats] = []

    def physical(self, place: int, z: Any) -> Any:
        return self.own.physical(place, z)

    def _shared(self, method: str, points: Floats) -> list[Any]:
        self.calls += len(points)
        results = self.ranks.share_out(_on_rank, points, self.log_posterior_of, method)
        return [result for result in results if result is not None]

    def __call__(self, points: Floats) -> Floats:
        return np.concatenate(self._shared("__call__", points))

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        self.calls += 1
        return self.own.value_and_gradient(point)

    def values_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = zip(*self._shared("values_and_gradients", points), strict=True)
        self.trails.append(np.column_stack([points, heights := np.concatenate(values)]))
        return heights, np.concatenate(gradients)


def _on_rank(ranks: Ranks, points: Floats, log_posterior_of: LogPosteriorOf, method: str) -> Any:
    return getattr(log_posterior_of(ranks), method)(points) if len(points) else None


def _starts(points: Floats, heights: Floats, count: int) -> Floats:
    """Those that are farthest from any higher point, and so most likely in a basin of their own."""
    order = np.argsort(-heights)[: np.isfinite(heights).sum()]
    unit = to_unit(points[order])
    squares, gaps = np.sum(unit**2, axis=1), np.full(order.size, np.inf)
    for first in range(1, order.size, 256):
        rows = np.arange(first, min(first + 256, order.size))
        distances = squares[rows, None] + squares[: rows[-1]] - 2 * unit[rows] @ unit[: rows[-1]].T
        gaps[rows] = distances.min(
            axis=1, where=np.arange(rows[-1]) < rows[:, None], initial=np.inf
        )
    return points[order[np.argsort(-gaps, kind="stable")[:count]]]


def summit(log_posterior: LogPosterior, start: Floats) -> tuple[Floats, float]:
    """The maximum above `start`, and its height."""
    return climb(log_posterior.value_and_gradient, start, (-_REACH, _REACH), tolerance=0.01)


def describe(log_posterior: LogPosterior, end: tuple[Floats, float]) -> Peak:
    """The curvature from differences of the gradient, taken again along each estimate's axes."""
    center, height = end
    factor = 1e-3 * np.eye(center.size)
    for step in (1.0, 0.3, 0.3):
        inverse = np.linalg.inv(factor)
        curvature = _slope_changes(log_posterior, center, step * factor.T) / step @ factor
        values, axes = np.linalg.eigh(inverse.T @ (curvature + curvature.T) @ inverse / 2)
        # The prior alone has a curvature of 1.
        factor = axes / np.sqrt(np.maximum(np.abs(values), 0.7))
    return Peak(center, height, factor)


def _slope_changes(log_posterior: LogPosterior, center: Floats, steps: Floats) -> Floats:
    """The fall of the gradient along each step, from whichever of its sides lie in the domain."""
    values, gradients = log_posterior.values_and_gradients(
        np.vstack([center - steps, center + steps, center])
    )
    is_inside = np.isfinite(values[:-1, None])
    behind, ahead = np.split(np.where(is_inside, gradients[:-1], gradients[-1]), 2)
    sides = np.sum(np.split(is_inside, 2), axis=0)
    unknown = steps / np.sum(steps**2, axis=1, keepdims=True)
    return np.where(sides > 0, (behind - ahead) / np.maximum(sides, 1), unknown)
