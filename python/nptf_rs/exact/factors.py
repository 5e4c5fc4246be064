"""Exact Bayes factors, by thermodynamic integration along a blend of the two models.

At each x, the slope of ln Z is the posterior mean of the density's own slope. A *rung* is a team of
chains at one x. Rungs are added where the integral needs them, and run on where it is noisy.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats
from ..inference.convergence import Convergence, effective_samples, split
from ..inference.monitor import Monitor
from ..inference.ranks import Ranks
from ..likelihood.base import BaseLikelihood
from .blend import Member
from .chains import Runner
from .emitters import scenes_of
from .process import Process, has_populations
from .scene import names_in
from .teams import NO_SOURCES, Chain, Team, teams_in

_FIRST_ENDS = (-4.0, 3.0)
_WIDEST, _NARROWEST, _FARTHEST, _MOST_RUNGS = 2.4, 0.1, 600.0, 60
# Past an end, the slope falls as e^-|x| once one model's light hardly shows. That takes a slope
# and a scatter of the slope below these.
_LAST_SLOPE, _LAST_INFORMATION = 0.15, 0.5
# The first so many draws of a prior, and those that are made if any lies outside the domain.
_DOMAIN_DRAWS = (200, 4000)
_STEPS_FROM = 8.0
_KEPT, _MOST_DRAWS = 0.75, 400
# What a rung must have before its slope is believed.
_LEAST_ITERATIONS, _LEAST_SAMPLES = 300, 12
# The error that is wanted, or its share of a large factor.
USUAL_ERROR, _RELATIVE_ERROR = 0.1, 0.02
# After so much work, the wanted error is so many times as large.
_WORK, _LENIENCE = (3e7, 1e8, 5e8, 2e9), (0.5, 1.0, 1.0, 3.0)
_BUDGET, _BUDGET_A_SOURCE = 3e6, 2000


@dataclass(frozen=True)
class Factor:
    log_factor: float
    error: float
    is_trusted: bool

    def __sub__(self, other: "Factor") -> "Factor":
        error, is_trusted = (
            math.hypot(self.error, other.error),
            self.is_trusted and other.is_trusted,
        )
        return Factor(self.log_factor - other.log_factor, error, is_trusted)


def exact_factor(
    ranks: Ranks, monitor: Monitor, members: Sequence[Member], seed: int, error: float = USUAL_ERROR
) -> Factor:
    """Of the second over the first. `ranks.target` lists their likelihoods."""
    if _can_share_sources(*(own.likelihood for own in members)):
        return integrated(ranks, monitor, members, seed, error, "factor")
    return by_way_of_smooth_light(ranks, monitor, members, seed, error)


def by_way_of_smooth_light(
    ranks: Ranks, monitor: Monitor, members: Sequence[Member], seed: int, error: float
) -> Factor:
    """Each model is weighed against the first with all its light smooth, which needs no PSF."""
    hub = dataclasses.replace(members[0], has_sources=False)
    first, second = (
        integrated(ranks, monitor, [hub, own], seed + place, error / 2**0.5, f"factor_{place}")
        for place, own in enumerate(members)
    )
    return second - first


def _can_share_sources(first: BaseLikelihood, second: BaseLikelihood) -> bool:
    """Whether a source would shine alike in both."""
    names = names_in(first, second)
    if not (has_populations(first) and has_populations(second)):
        return True
    scenes = [sorted(names[band] for band in own) for own in scenes_of(second)]
    if sorted(scenes) != sorted(map(sorted, scenes_of(first))):
        return False
    keys = ("exposure", "PSF", "zones of the PSF")
    for name, one in second.maps.items():
        other = first.maps[names[name]]
        hashes = [[own.get(key) for key in keys] for own in (one.hashes(), other.hashes())]
        if hashes[0] != hashes[1] or bool(one.populations) != bool(other.populations):
            return False
        if second.assembly.scale_slots.get(name) != first.assembly.scale_slots.get(names[name]):
            return False
    return True


@dataclass(frozen=True)
class _Slope:
    x: float
    value: float
    error: float
    information: float
    """The variance of the density's slope, from one iteration to the next."""
    samples: float
    """The least effective sample size of its parameters and numbers."""

    @property
    def is_ready(self) -> bool:
        return self.samples >= _LEAST_SAMPLES


def integrated(
    ranks: Ranks, monitor: Monitor, members: Sequence[Member], seed: int, error: float, stage: str
) -> Factor:
    saved = monitor.restored(stage)
    runner, rungs = Runner(ranks, members, saved, seed), teams_in(saved)
    rungs = rungs or _first_rungs(runner)
    budget = (
        max(_BUDGET, _BUDGET_A_SOURCE * runner.process.expected_sources)
        * max(USUAL_ERROR / error, 1) ** 2
    )
    slopes = list(map(_slope, rungs))
    with monitor.bar("Bayes factor") as show:
        while True:
            iterations = sum(len(rung.chains) * rung.iterations for rung in rungs)
            value, noises, gaps = _integral(slopes)
            noise, total = math.hypot(*noises), math.hypot(*noises, *gaps)
            factor = float(np.interp(iterations * runner.work, _WORK, _LENIENCE))
            wanted = max(error * factor, _RELATIVE_ERROR * max(factor, 1) * abs(value))
            chosen = [place for place, slope in enumerate(slopes) if not slope.is_ready]
            added = _new_rungs(rungs, slopes, gaps, max(wanted, noise))
            is_whole = not chosen and not added and all(map(_is_an_end, (slopes[0], slopes[-1])))
            remark = f"{len(rungs)} rungs" + f", ln B = {value:.2f} ± {total:.2f}" * is_whole
            if iterations >= budget or (not chosen and not added and noise <= wanted):
                show(1.0, remark)
                monitor.flush()
                ends = [_within_domain(runner.process, place, seed) for place in (0, 1)]
                return Factor(value, total, is_whole and total <= 3 * wanted) - (ends[0] - ends[1])
            ready = np.mean([min(own.samples / _LEAST_SAMPLES, 1) for own in slopes])
            show(0.6 * ready + 0.4 * (wanted / total) ** 2 * is_whole, remark)
            if added:
                rungs = sorted([*rungs, *added], key=lambda rung: rung.chains[0].point[-1])
                slopes = list(map(_slope, rungs))
                continue
            # A round takes away most variance where there is most of it for each iteration so far.
            gains = noises**2 / [1 + rung.iterations for rung in rungs]
            chosen = chosen or np.flatnonzero(gains >= gains.max() / 4).tolist()
            keys = [round(1024 * (slopes[place].x + 2 * _FARTHEST)) for place in chosen]
            for place, rung in zip(
                chosen, runner.advanced([rungs[p] for p in chosen], keys), strict=True
            ):
                rungs[place] = rung.thinned(_MOST_DRAWS, 0)
                slopes[place] = _slope(rungs[place])
            monitor.offer(stage, lambda rungs=tuple(rungs): runner.as_state(rungs))  # type: ignore[misc]


def _within_domain(process: Process, member: int, seed: int) -> Factor:
    """ln of the share of a member's own priors that lies in its domain. The blend keeps to that
    even where the member gives no light, but the other model's evidence does not."""
    blend, rng = process.blend, np.random.default_rng([seed, member])
    likelihood, shared = blend.members[member].likelihood, blend.places[1 - member]
    found: list[bool] = []
    while not found or (not all(found) and len(found) < _DOMAIN_DRAWS[1]):
        thetas = likelihood.prior_transform(rng.random((_DOMAIN_DRAWS[0], likelihood.ndim)))
        points = blend.points(thetas, member)
        points[:, shared] = rng.choice(blend.layout[1 - member], len(points))[:, shared]
        points[:, -1] = _FARTHEST * (-1 if member else 1)
        found += np.isfinite(process.core.gradients(NO_SOURCES, points)[:, -1]).tolist()
    share = max(sum(found), 0.5) / len(found)
    return Factor(math.log(share), math.sqrt((1 - share) / (share * len(found))), True)


def _first_rungs(runner: Runner) -> list[Team]:
    """Each starts from its own model's draws, and takes what that lacks from the other's."""
    blend, rungs = runner.process.blend, []
    points = [own[:2] for own in blend.layout]
    for place, x in enumerate(_FIRST_ENDS):
        own = points[1 - place].copy()
        own[:, blend.places[place]], own[:, -1] = points[place][:, blend.places[place]], x
        rungs.append(Team([*map(Chain.at, own)], gap=0))
    return rungs


def _slope(rung: Team) -> _Slope:
    """The scores of θ have a mean of zero, and take much of the noise with them."""
    x = float(rung.chains[0].point[-1])
    if rung.iterations < _LEAST_ITERATIONS:
        return _Slope(x, 0.0, 1.0, np.inf, 0.0)
    scores = np.nan_to_num(rung.kept("scores", _KEPT), posinf=0, neginf=0)
    rows = np.concatenate(scores)
    others = min(rows.shape[1] - 1, len(rows) // 10)
    centered = rows - rows.mean(axis=0)
    weights = np.linalg.lstsq(centered[:, :others], centered[:, -1])[0]
    values = (scores[..., -1] - scores[..., :others] @ weights)[..., None]
    samples = float(effective_samples(split(values))[0])
    error = float(values.std() / np.sqrt(samples * (1 - others / len(rows)) ** 2))
    # Slow drifts hide beneath the quick noise, but not in the means of long stretches.
    means = [part.mean() for own in values for part in np.array_split(own, 4)]
    error = max(error, float(np.std(means, ddof=1) / np.sqrt(len(means))))
    state = np.concatenate([rung.kept(table, _KEPT) for table in ("points", "numbers")], axis=2)
    state = state[..., np.ptp(state, axis=(0, 1)) > 0]
    mixed = Convergence.of(state).bulk_samples.min() if state.size else np.inf
    information = float(np.mean(rows[:, -1] ** 2))
    return _Slope(x, float(values.mean()), error, information, float(mixed))


def _is_an_end(slope: _Slope) -> bool:
    return abs(slope.value) < _LAST_SLOPE and slope.information < _LAST_INFORMATION


def _integral(slopes: Sequence[_Slope]) -> tuple[float, Floats, Floats]:
    """Its value, the noise from each rung, and a bound on the error between each two."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    x, values, errors = np.array([(own.x, own.value, own.error) for own in slopes]).T
    # Two more points at each end let the curve fall as it does.
    beyond, falls = np.array([1.5, 3.0]), np.exp([-1.5, -3.0])
    knots = np.concatenate([x[0] - beyond[::-1], x, x[-1] + beyond])
    unit = np.eye(x.size)
    padded = np.vstack([np.outer(falls[::-1], unit[0]), unit, np.outer(falls, unit[-1])])
    parts = np.diff(CubicSpline(knots, padded).antiderivative()(x), axis=0)
    others = np.diff(PchipInterpolator(knots, padded @ values).antiderivative()(x))
    weights = parts.sum(axis=0) + unit[0] + unit[-1]
    # A straight line errs some ten times as much as a curve that resolves the slope.
    straight = np.diff(x) * (values[1:] + values[:-1]) / 2
    gaps = np.maximum(np.abs(parts @ values - others), np.abs(parts @ values - straight) / 5)
    # Far out, the slope is the number of bright sources that are left. It falls smoothly as one
    # goes, but in a sharp step as several do.
    is_far = np.minimum(np.abs(x[1:]), np.abs(x[:-1])) > _STEPS_FROM
    steps = np.abs(np.diff(values)) - (np.diff(x) <= _WIDEST)
    gaps = np.maximum(gaps, is_far * steps * np.diff(x) / 12**0.5)
    return float(weights @ values), np.abs(weights) * errors, gaps


def _new_rungs(
    rungs: Sequence[Team], slopes: Sequence[_Slope], gaps: Floats, error: float
) -> list[Team]:
    """One between two others gets a chain from each, which must then come to agree."""

    def made(x: float, parents: Sequence[Team]) -> Team:
        chains = [own.chains[place] for place, own in enumerate(parents)]
        return Team([Chain.at(np.append(own.point[:-1], x), own.sources) for own in chains], gap=0)

    added = []
    for place, gap in enumerate(gaps):
        pair = slopes[place : place + 2]
        width, has_begun = pair[1].x - pair[0].x, all(own.information < np.inf for own in pair)
        is_rough = gap > error / 3 and width > _NARROWEST and all(own.is_ready for own in pair)
        is_flat = has_begun and abs(pair[1].value - pair[0].value) * width < error
        if has_begun and (
            is_rough or (width > _WIDEST and not (is_flat and width < abs(pair[0].x)))
        ):
            added.append(made(pair[0].x + width / 2, rungs[place : place + 2]))
    for end, way in ((0, -1), (-1, 1)):
        own = slopes[end]
        if own.information < np.inf and not _is_an_end(own) and abs(own.x) < _FARTHEST:
            added.append(made(own.x + way * max(2.0, abs(own.x) / 3), [rungs[end]] * 2))
    return added[: max(_MOST_RUNGS - len(rungs), 0)]
