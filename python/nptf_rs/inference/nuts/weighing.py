"""From mixed chains to ln Z and the modes' masses."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.values import Floats
from ..draws import Mode, affordable_effort, normalised
from ..evidence import bridge
from ..evidence.mixture import Mixture
from ..modes import Peak
from ..surface import GradientSurface, log_normal_density
from ..team import Team
from .chains import ENERGY, IS_DIVERGENT, LOG_DENSITY, gradient_surface
from .groups import APART, MINOR_MASS, Group
from .plateaus import plateau_mass
from .state import Progress
from .warp import Warp

_EVIDENCE_GOAL = 0.05
_TRIALS, _MAX_TRIAL_ROUNDS = 1500, 4


@dataclass(frozen=True)
class ChainResult:
    """Its arrays hold one chain after another."""

    theta: Floats
    log_like: Floats
    weights: Floats
    energies: Floats
    is_divergent: Floats
    groups: list[Group]
    modes: tuple[Mode, ...]
    evidence: bridge.Bridge
    unweighed: int
    plateau: float
    """About what share of the posterior lies at lower densities than the chains reached, or 0."""
    search_starts: int
    calls: int


@dataclass(frozen=True)
class _Proposal:
    """A mixture in a warp's coordinates, times the standard normal for the fields' ε."""

    surface: GradientSurface
    warp: Warp
    mixture: Mixture

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        leading = self.warp.to_points(self.surface, self.mixture.draw(count, rng))[0]
        return np.hstack(
            [leading, rng.standard_normal((count, self.surface.ndim - leading.shape[1]))]
        )

    def log_density(self, points: Floats) -> Floats:
        leading, noise = np.hsplit(points, [self.surface.leading])
        x = self.warp.from_points(self.surface, leading)
        log_jacobian = self.warp.to_points(self.surface, x)[1]
        density = self.mixture.log_density(x) - log_jacobian + log_normal_density(noise)
        return np.where(np.isnan(density), -np.inf, density)


def _proposals(
    team: Team, state: Progress, group: Group, rng: np.random.Generator
) -> list[_Proposal]:
    surface, warp = gradient_surface(team), state.warps[state.families[group.chains[0]]]
    points = state.draws[group.chains, :, : surface.leading]
    x = warp.from_points(surface, np.concatenate(points)).reshape(points.shape)
    return [_Proposal(surface, warp, mixture) for mixture in bridge.proposals(x, rng)]


def _heights(team: Team, points: Floats) -> Floats:
    return gradient_surface(team)(points)


def weighed(
    team: Team, state: Progress, groups: list[Group], rng: np.random.Generator, show: Any
) -> ChainResult:
    ndim, calls = team.target.ndim, state.calls
    points, heights = state.draws[..., :ndim], state.draws[..., LOG_DENSITY]
    mixtures = [_proposals(team, state, group, rng) for group in groups]

    def heights_of(drawn: Floats) -> Floats:
        return np.concatenate(team.share_out(_heights, drawn))

    def trial(mode: int, half: int) -> Floats:
        """A draw that falls to another mode counts as zero."""
        drawn = mixtures[mode][half].draw(_TRIALS, rng)
        densities = np.array([own[half].log_density(drawn) for own in mixtures])
        values = heights_of(drawn)
        is_own = (densities.argmax(axis=0) == mode) & np.isfinite(values + densities[mode])
        return np.where(is_own, values - densities[mode], -np.inf)

    bridges, effort = [], affordable_effort(team.target)
    rounds, turns_at_a_goal = effort * _MAX_TRIAL_ROUNDS, effort**2
    for mode, group in enumerate(groups):
        trials = [np.empty(0)] * 2
        for turn in range(rounds):
            show((mode + turn / rounds) / len(groups), f"{calls:,} calls")
            trials = [np.append(own, trial(mode, half)) for half, own in enumerate(trials)]
            calls += 2 * _TRIALS
            result = bridge.bridge(
                points[group.chains], heights[group.chains], mixtures[mode], trials
            )
            # What more trials do not cure is the chains' share of the error, so the goal eases.
            easings = turn // turns_at_a_goal
            if result.error < _EVIDENCE_GOAL * (1 + easings / 2) or not group.is_major:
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
        each.overlap for each, mass in zip(bridges, masses, strict=True) if mass >= MINOR_MASS
    )
    evidence = bridge.Bridge(
        float(np.logaddexp.reduce(log_masses)), float(np.linalg.norm(parts)), overlap
    )
    surface = gradient_surface(team)
    plateau, more = plateau_mass(
        surface, heights_of, state.draws, groups, evidence.log_evidence, rng
    )
    theta, log_prior = surface.theta_and_log_prior(np.concatenate(points))
    return ChainResult(
        theta,
        heights.ravel() - log_prior,
        weights.ravel(),
        state.draws[..., ENERGY].ravel(),
        state.draws[..., IS_DIVERGENT].ravel(),
        groups,
        tuple(modes),
        evidence,
        state.left_out + _unvisited(state, evidence.log_evidence),
        plateau,
        state.search_starts,
        calls + more,
    )


def _unvisited(state: Progress, log_evidence: float) -> int:
    """The peaks of some mass that no chain stayed at."""
    ndim, count = state.trials.shape[2], 0
    points = state.draws[..., :ndim].reshape(-1, ndim)
    for peak in map(Peak.from_row, state.peaks):
        if peak.log_mass - log_evidence > np.log(5 * MINOR_MASS):
            chains = state.draws[..., :ndim]
            gaps = np.abs(chains.mean(axis=1) - peak.center) / (chains.std(axis=1) + 1e-300)
            is_near = gaps.max(axis=1).min() < APART or peak.distances(points).min() < ndim + 3
            count += not is_near
    return count
