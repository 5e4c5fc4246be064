"""Searching for the posterior's modes on purpose.

A sampler loses a mode whose volume is a small part of another's, whatever its mass. Its basin is
far larger than that volume, so climbing from draws of the prior finds it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..errors import RunError
from .surface import Surface, to_unit
from .team import Team

SurfaceOf = Callable[[Team], Surface]
"""Gives each rank its own. It must be a module's function, to be sent to them."""

NEGLIGIBLE_LOG_MASS = -12.0
"""A peak this far below the heaviest is dropped. The margin is for its rough estimate."""

_MAX_PEAKS = 16
_MAX_STEPS = 300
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

    def distances(self, points: Floats) -> Floats:
        """Squared, in its own widths."""
        return np.sum(np.linalg.solve(self.factor, (points - self.center).T) ** 2, axis=0)

    def holds(self, point: Floats, height: float) -> bool:
        """Whether a point lies within it, and about as high as it should there."""
        distance = self.distances(point)
        return bool(distance < point.size + 3 and -0.5 * distance - 2 < height - self.height < 1)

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
    left_out: int = 0
    """How many more were seen than can be kept."""


def find_modes(
    team: Team,
    surface_of: SurfaceOf,
    rng: np.random.Generator,
    known: tuple[Floats, Floats] | None = None,
    negligible: float = NEGLIGIBLE_LOG_MASS,
) -> Search:
    """`known` holds points that a sampler found, and their heights."""
    ndim, calls = surface_of(team).ndim, 0

    def shared(function: Callable[..., Any], items: Sequence[Any], *more: Any) -> list[Any]:
        nonlocal calls
        shares = [
            (surface_of, function, items[rank :: team.size], more) for rank in range(team.size)
        ]
        results = team.map(_on_rank, shares)
        calls += sum(count for _, count in results)
        return [results[i % team.size][0][i // team.size] for i in range(len(items))]

    def heights_at(points: Floats) -> Floats:
        return np.concatenate(shared(_heights, np.array_split(points, team.size)))

    points = rng.standard_normal((min(500 + 250 * ndim, 3000), ndim))
    heights = heights_at(points)
    if known is not None:
        points, heights = np.concatenate([points, known[0]]), np.concatenate([heights, known[1]])
    while not np.isfinite(heights).any():
        if calls > 100_000:
            raise RunError(
                f"ln L is -inf at each of {calls:,} draws from the prior: "
                "the priors lie almost wholly outside the model's domain"
            )
        heights = heights_at(points := rng.standard_normal(points.shape))
    best, *others = _starts(points, heights, min(8 + ndim, 16))

    peaks = shared(describe, shared(climb, [best], None))
    ends = shared(climb, others, peaks[0])
    for center, height in sorted(ends, key=lambda end: -end[1]):
        # No mode is wider than the prior.
        ceiling = height + ndim / 2 * math.log(2 * math.pi)
        if ceiling < max(peak.log_mass for peak in peaks) + negligible:
            break
        if any(peak.holds(center, height) for peak in peaks):
            continue
        along = np.linspace(0, 1, 12)[1:-1, None]
        lines = np.concatenate([center + along * (peak.center - center) for peak in peaks])
        dips = heights_at(lines).reshape(len(peaks), -1).min(axis=1)
        joined = [i for i, peak in enumerate(peaks) if dips[i] > min(height, peak.height) - _VALLEY]
        if not joined or height > peaks[joined[0]].height + _VALLEY:
            peaks += shared(describe, [(center, height)])
    peaks.sort(key=lambda peak: -peak.log_mass)
    peaks = [peak for peak in peaks if peak.log_mass > peaks[0].log_mass + negligible]
    return Search(peaks[:_MAX_PEAKS], calls, len(peaks[_MAX_PEAKS:]))


def _on_rank(
    team: Team, surface_of: SurfaceOf, function: Callable[..., Any], items: Sequence[Any], more: Any
) -> tuple[list[Any], int]:
    surface = surface_of(team)
    before = surface.calls
    return [function(surface, item, *more) for item in items], surface.calls - before


def _heights(surface: Surface, points: Floats) -> Floats:
    return surface(points)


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


def climb(surface: Surface, start: Floats, known: Peak | None) -> tuple[Floats, float]:
    """The maximum above `start`, or the first point on the way that lies within `known`."""
    from scipy.optimize import minimize

    best, top, history = start, -np.inf, []

    def loss(point: Floats) -> tuple[float, Floats]:
        nonlocal best, top
        value, gradient = surface.value_and_gradient(point)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # Any worse value makes the line search step back.
            return (1e3 + abs(top) - top if top > -np.inf else 0.0), np.zeros(point.size)
        if value > top:
            best, top = point.copy(), value
        return -value, -gradient

    def stop_if_done(intermediate_result: Any) -> None:
        history.append(top)
        is_stalled = len(history) > 8 and top - history[-9] < 0.01
        if is_stalled or (known is not None and known.holds(best, top)):
            raise StopIteration

    # A second run starts afresh, in case a line search gave up.
    for _ in range(3):
        before, options = top, {"maxcor": 30, "maxiter": _MAX_STEPS, "ftol": 1e-13, "gtol": 1e-2}
        bounds = [(-_REACH, _REACH)] * start.size
        result = minimize(
            loss,
            best,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=stop_if_done,
            options=options,
        )
        if "ABNORMAL" not in str(result.message) or not top > before + 1:
            break
    return best, top


def describe(surface: Surface, end: tuple[Floats, float]) -> Peak:
    """The curvature from differences of the gradient, taken again along each estimate's axes."""
    center, height = end
    factor = 1e-3 * np.eye(center.size)
    for step in (1.0, 0.3, 0.3):
        inverse = np.linalg.inv(factor)
        curvature = _slope_changes(surface, center, step * factor.T) / step @ factor
        values, axes = np.linalg.eigh(inverse.T @ (curvature + curvature.T) @ inverse / 2)
        # The prior alone has a curvature of 1.
        factor = axes / np.sqrt(np.maximum(np.abs(values), 0.7))
    return Peak(center, height, factor)


def _slope_changes(surface: Surface, center: Floats, steps: Floats) -> Floats:
    """The fall of the gradient along each step, from whichever of its sides lie in the domain."""
    values, gradients = surface.values_and_gradients(
        np.vstack([center - steps, center + steps, center])
    )
    is_inside = np.isfinite(values[:-1, None])
    behind, ahead = np.split(np.where(is_inside, gradients[:-1], gradients[-1]), 2)
    sides = np.sum(np.split(is_inside, 2), axis=0)
    unknown = steps / np.sum(steps**2, axis=1, keepdims=True)
    return np.where(sides > 0, (behind - ahead) / np.maximum(sides, 1), unknown)
