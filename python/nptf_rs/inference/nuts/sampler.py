"""The gradient back end: chains from each mode's peak until they have mixed, and then ln Z.

A checkpoint holds the draws so far. nuts-rs cannot store what a chain has learnt, so on resuming
each one tunes again from its last position, and then goes on.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.messages import check_choice
from ...arguments.values import Floats, number, whole_number
from ...errors import InputError
from ..convergence import Convergence
from ..draws import Mode, normalised
from ..evidence import bridge
from ..modes import Peak, find_modes
from ..monitor import Monitor
from ..team import Team
from .chains import CALLS, IS_DIVERGENT, LOG_DENSITY, Chains, gradient_surface

OPTIONS = ("chains", "tune", "target_accept", "max_depth", "max_calls")
MAX_R_HAT = 1.02
MAX_DIVERGENT = 0.01
MAX_EVIDENCE_ERROR = 0.3
MIN_OVERLAP = 20

_ROUND = 50
_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.8, 0.95
# Fewer divergences than this may be one chain's bad luck.
_TELLING_DIVERGENCES = 50
# Chains whose means are this many of their own widths apart are in different modes.
_APART = 6.0
# A mode with less mass than this need not mix for the run to be trusted.
_MINOR_MASS = 1e-3
# Each mode's goal follows its mass, which is only rough until it is bridged.
_MASS_MARGIN = 1.25
_EVIDENCE_GOAL = 0.04
_TRIALS, _MAX_TRIAL_ROUNDS = 2500, 4


def check_options(options: dict[str, Any]) -> None:
    limits = {"chains": (2, 4096), "tune": (20, 1e6), "max_depth": (2, 14), "max_calls": (1, 1e15)}
    for name, value in options.items():
        check_choice("option of NUTS", name, OPTIONS)
        if name in limits:
            whole_number(value, name, int(limits[name][0]), int(limits[name][1]))
        elif not 0.5 <= number(value, name) < 1:
            raise InputError(f"target_accept must be at least 0.5 and below 1, not {value}")


@dataclass(frozen=True)
class Group:
    """The chains of one mode."""

    chains: list[int]
    mass: float
    convergence: Convergence

    @property
    def is_major(self) -> bool:
        return self.mass >= _MINOR_MASS

    def shortfall(self, wanted: float) -> float:
        """Its least effective sample size, over the one that its mass calls for."""
        least = min(self.convergence.bulk_samples.min(), self.convergence.tail_samples.min())
        return float(least / max(wanted * self.mass, min(wanted, 100)))

    def has_mixed(self, wanted: float) -> bool:
        is_good = self.shortfall(wanted) >= 1 and self.convergence.r_hat.max() <= MAX_R_HAT
        return bool(is_good or not self.is_major)


@dataclass(frozen=True)
class ChainResult:
    """Its arrays hold one chain after another."""

    theta: Floats
    log_like: Floats
    weights: Floats
    is_divergent: Floats
    groups: list[Group]
    modes: tuple[Mode, ...]
    evidence: bridge.Bridge
    unweighed: int
    calls: int


@dataclass(frozen=True)
class _Progress:
    """All that a checkpoint needs."""

    peaks: Floats
    left_out: int
    positions: Floats
    draws: Floats
    """By chain. Those of the tuning are left out."""
    calls: int
    is_careful: bool = False
    """Whether the chains have begun again with shorter steps."""


def run(
    team: Team, monitor: Monitor, wanted: int, seed: int, options: dict[str, Any]
) -> ChainResult:
    saved = monitor.restored("sampler")
    state = _Progress(**saved) if saved else _start(team, seed, options.get("chains"))
    state, groups = _sampled(team, monitor, state, wanted, seed, options)
    if not groups:
        # Chains stick where the posterior narrows, and their draws so far are biased.
        state = dataclasses.replace(state, draws=state.draws[:, :0], is_careful=True)
        state, groups = _sampled(team, monitor, state, wanted, seed, options)
    monitor.flush()
    with monitor.bar("evidence") as show:
        return _weighed(team, state, groups, np.random.default_rng([seed, 10]), show)


def _sampled(
    team: Team, monitor: Monitor, state: _Progress, wanted: int, seed: int, options: dict[str, Any]
) -> tuple[_Progress, list[Group]]:
    """There are no groups if the chains diverge too often, and shorter steps are still untried."""
    ndim, budget = team.target.ndim, int(options.get("max_calls", 3_000_000))
    tune = int(options.get("tune", 300 + 2 * ndim))
    accept = options.get("target_accept", _CAREFUL_ACCEPT if state.is_careful else _USUAL_ACCEPT)
    settings = tune, float(accept), int(options.get("max_depth", 9))

    def needs_shorter_steps() -> bool:
        divergent = state.draws[..., IS_DIVERGENT]
        is_free = not state.is_careful and "target_accept" not in options and state.calls < budget
        return is_free and divergent.sum() > max(
            _TELLING_DIVERGENCES, MAX_DIVERGENT * divergent.size
        )

    def keep(new: _Progress) -> _Progress:
        monitor.offer("sampler", lambda: dict(vars(new)))
        return new

    def moved(rows: Floats, is_kept: bool) -> _Progress:
        draws = np.concatenate([state.draws, rows], axis=1) if is_kept else state.draws
        calls = state.calls + int(rows[..., CALLS].sum())
        return keep(
            dataclasses.replace(state, positions=rows[:, -1, :ndim], draws=draws, calls=calls)
        )

    if needs_shorter_steps():
        return state, []
    with monitor.bar("tuning again, for shorter steps" if state.is_careful else "tuning") as show:
        keep(state)
        seeds = np.random.default_rng([seed, 9, state.calls]).integers(
            2**63, size=len(state.positions)
        )
        chains = Chains(team, state.positions, seeds.tolist(), settings)
        for done in range(0, tune, _ROUND // 2):
            state = moved(chains.advance(min(_ROUND // 2, tune - done)), False)
            show((done + _ROUND // 2) / tune, f"{state.calls:,} calls")

    groups, reviewed, remark, progress = [], 0, "", 0.0
    with monitor.bar("sampling") as show:
        while True:
            if needs_shorter_steps():
                return state, []
            length, is_spent = state.draws.shape[1], state.calls >= budget
            if length >= 2 * _ROUND and (length >= 1.04 * reviewed or is_spent):
                groups, reviewed = _groups(team, state.draws), length
                major = [group for group in groups if group.is_major]
                progress = min(group.shortfall(wanted) for group in major)
                r_hat = max(group.convergence.r_hat.max() for group in major)
                remark = f", {progress * wanted:,.0f} effective samples, R-hat {r_hat:.3f}"
                goal = wanted * (_MASS_MARGIN if len(groups) > 1 else 1)
                if is_spent or all(group.has_mixed(goal) for group in groups):
                    break
            show(progress, f"{state.calls:,} calls{remark}")
            state = moved(chains.advance(_ROUND), True)
        show(1.0, f"{state.calls:,} calls{remark}")
    return state, groups


def _start(team: Team, seed: int, count: int | None) -> _Progress:
    """Each peak gets two chains or more, from points more dispersed than its own draws would be."""
    rng, ndim = np.random.default_rng([seed, 8]), team.target.ndim
    search, surface = find_modes(team, gradient_surface, rng), gradient_surface(team)
    count = int(count or max(4, team.size, 2 * len(search.peaks)))
    positions, calls = [], search.calls
    for chain in range(count):
        peak = search.peaks[chain % len(search.peaks)]
        step = 1.5 * peak.factor @ rng.standard_normal(ndim)
        # Where a ridge curves or the domain ends, that may be too far.
        candidates = peak.center + np.append(0.7 ** np.arange(15), 0)[:, None] * step
        positions.append(candidates[np.argmax(surface(candidates) > peak.height - 10 * ndim)])
        calls += len(candidates)
    peaks = np.array([peak.as_row() for peak in search.peaks])
    return _Progress(
        peaks, search.left_out, np.array(positions), np.empty((count, 0, ndim + 4)), calls
    )


def _groups(team: Team, draws: Floats) -> list[Group]:
    """Their masses are rough: each mode is taken to have a Gaussian's entropy."""
    from scipy.sparse.csgraph import connected_components

    surface, points = gradient_surface(team), draws[..., : team.target.ndim]
    means, widths = points.mean(axis=1), points.std(axis=1)
    gaps = np.abs(means[:, None] - means) / (np.hypot(widths[:, None], widths) + 1e-300)
    count, labels = connected_components(gaps.max(axis=-1) < _APART)
    members = [np.flatnonzero(labels == group).tolist() for group in range(count)]
    log_masses = [
        draws[own, :, LOG_DENSITY].mean()
        + np.linalg.slogdet(np.atleast_2d(np.cov(np.concatenate(points[own]).T)))[1] / 2
        if count > 1
        else 0.0
        for own in members
    ]
    theta = surface.theta_and_log_prior(np.concatenate(points))[0]
    physical = np.column_stack(list(surface.likelihood.to_physical(theta).values()))
    physical = physical.reshape(*points.shape[:2], -1)
    masses = normalised(np.nan_to_num(log_masses, neginf=-1e300))
    return [
        Group(own, mass, Convergence.of(physical[own]))
        for own, mass in zip(members, masses, strict=True)
    ]


def _heights(team: Team, points: Floats) -> Floats:
    return gradient_surface(team)(points)


def _weighed(
    team: Team, state: _Progress, groups: list[Group], rng: np.random.Generator, show: Any
) -> ChainResult:
    ndim, calls = team.target.ndim, state.calls
    points, heights = state.draws[..., :ndim], state.draws[..., LOG_DENSITY]
    mixtures = [bridge.proposals(points[group.chains], rng) for group in groups]

    def trial(mode: int, half: int) -> Floats:
        """A draw that falls to another mode counts as zero."""
        drawn = mixtures[mode][half].draw(_TRIALS, rng)
        densities = np.array([own[half].log_density(drawn) for own in mixtures])
        values = np.concatenate(
            team.map(_heights, [(each,) for each in np.array_split(drawn, team.size)])
        )
        return np.where(densities.argmax(axis=0) == mode, values - densities[mode], -np.inf)

    bridges = []
    for mode, group in enumerate(groups):
        trials = [np.empty(0)] * 2
        for turn in range(_MAX_TRIAL_ROUNDS):
            show((mode + turn / _MAX_TRIAL_ROUNDS) / len(groups), f"{calls:,} calls")
            trials = [np.append(own, trial(mode, half)) for half, own in enumerate(trials)]
            calls += 2 * _TRIALS
            result = bridge.bridge(
                points[group.chains], heights[group.chains], mixtures[mode], trials
            )
            if result.error < _EVIDENCE_GOAL or not group.is_major:
                break
        bridges.append(result)
    show(1.0, f"{calls:,} calls")

    log_masses, errors = np.array([(each.log_evidence, each.error) for each in bridges]).T
    masses, weights, modes = normalised(log_masses), np.zeros(heights.shape), []
    parts = masses * np.minimum(errors, 10)
    groups = [
        dataclasses.replace(group, mass=float(mass))
        for group, mass in zip(groups, masses, strict=True)
    ]
    for mode, group in enumerate(groups):
        own = np.zeros(heights.shape)
        own[group.chains] = group.mass / heights[group.chains].size
        error = np.linalg.norm(((np.arange(len(groups)) == mode) - group.mass) * parts)
        modes.append(
            Mode(group.mass, float(error), float(group.convergence.bulk_samples.min()), own.ravel())
        )
        weights += own
    overlap = min(
        each.overlap for each, mass in zip(bridges, masses, strict=True) if mass >= _MINOR_MASS
    )
    evidence = bridge.Bridge(
        float(np.logaddexp.reduce(log_masses)), float(np.linalg.norm(parts)), overlap
    )
    theta, log_prior = gradient_surface(team).theta_and_log_prior(np.concatenate(points))
    return ChainResult(
        theta,
        heights.ravel() - log_prior,
        weights.ravel(),
        state.draws[..., IS_DIVERGENT].ravel(),
        groups,
        tuple(modes),
        evidence,
        state.left_out + _unvisited(state, evidence.log_evidence),
        calls,
    )


def _unvisited(state: _Progress, log_evidence: float) -> int:
    """The peaks of some mass that no chain stayed at."""
    ndim, count = state.positions.shape[1], 0
    points = state.draws[..., :ndim].reshape(-1, ndim)
    for peak in map(Peak.from_row, state.peaks):
        if peak.log_mass - log_evidence > np.log(5 * _MINOR_MASS):
            chains = state.draws[..., :ndim]
            gaps = np.abs(chains.mean(axis=1) - peak.center) / (chains.std(axis=1) + 1e-300)
            is_near = gaps.max(axis=1).min() < _APART or peak.distances(points).min() < ndim + 3
            count += not is_near
    return count
