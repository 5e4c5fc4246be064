"""From mixed chains to ln Z and the modes' masses."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.values import Floats
from ..draws import Mode, affordable_effort, normalised
from ..evidence import bridge
from ..evidence.missed_mass import Sampled, missed_mass
from ..evidence.mixture import ModeMixture, Proposal
from ..modes import Peak, SharedLogPosterior
from ..ranks import Ranks
from ..transport import Transport
from .chains import ENERGY, IS_DIVERGENT, LOG_DENSITY, gradient_log_posterior
from .groups import MINOR_MASS, Group
from .state import Progress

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
    missed: float
    """About what share of the posterior the chains left out, or 0."""
    search_starts: int
    calls: int


def _proposals(
    ranks: Ranks, state: Progress, group: Group, rng: np.random.Generator
) -> list[Proposal]:
    """For each half of a mode's chains."""
    log_posterior = gradient_log_posterior(ranks)
    transport = Transport(log_posterior, state.maps[state.families[group.chains[0]]])
    points = state.draws[group.chains, :, : log_posterior.leading]
    x = transport.from_points(np.concatenate(points)).reshape(points.shape)
    noises = log_posterior.ndim - log_posterior.leading
    return [Proposal(mixture, transport, noises) for mixture in bridge.proposals(x, rng)]


def weighed(
    ranks: Ranks, state: Progress, groups: list[Group], rng: np.random.Generator, show: Any
) -> ChainResult:
    ndim, log_posterior = ranks.target.ndim, SharedLogPosterior(ranks, gradient_log_posterior)
    points, heights = state.draws[..., :ndim], state.draws[..., LOG_DENSITY]
    mixtures = [_proposals(ranks, state, group, rng) for group in groups]
    halves = [ModeMixture(own, np.ones(len(groups))) for own in zip(*mixtures, strict=True)]

    def trial(mode: int, half: int) -> Floats:
        """A draw that falls to another mode counts as zero."""
        drawn = mixtures[mode][half].draw(_TRIALS, rng)
        with np.errstate(invalid="ignore"):
            rises = log_posterior(drawn) - mixtures[mode][half].log_density(drawn)
        return np.where((halves[half].owners(drawn) == mode) & np.isfinite(rises), rises, -np.inf)

    bridges, effort = [], affordable_effort(ranks.target)
    rounds, turns_at_a_goal = effort * _MAX_TRIAL_ROUNDS, effort**2
    for mode, group in enumerate(groups):
        trials = [np.empty(0)] * 2
        for turn in range(rounds):
            show(
                (mode + turn / rounds) / len(groups), f"{state.calls + log_posterior.calls:,} calls"
            )
            trials = [np.append(own, trial(mode, half)) for half, own in enumerate(trials)]
            result = bridge.bridge(
                points[group.chains], heights[group.chains], mixtures[mode], trials
            )
            # What more trials do not cure is the chains' share of the error, so the goal eases.
            easings = turn // turns_at_a_goal
            if result.error < _EVIDENCE_GOAL * (1 + easings / 2) or not group.is_major:
                break
        bridges.append(result)
    show(1.0, f"{state.calls + log_posterior.calls:,} calls")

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
    # The first half's mixtures were fitted to the second.
    first = [np.concatenate(bridge.halves(own)[0]) for own in (points, heights, weights)]
    size = 0.5 / sum(group.mass**2 / np.median(group.convergence.tail_samples) for group in groups)
    density = ModeMixture(halves[0].parts, np.maximum(masses, 1e-300))
    sampled = Sampled(
        first[0], first[1], first[2] / first[2].sum(), size, density, evidence.log_evidence
    )
    missed = missed_mass(log_posterior, sampled, rng, list(map(Peak.from_row, state.peaks)))
    theta, log_prior = gradient_log_posterior(ranks).theta_and_log_prior(np.concatenate(points))
    return ChainResult(
        theta,
        heights.ravel() - log_prior,
        weights.ravel(),
        state.draws[..., ENERGY].ravel(),
        state.draws[..., IS_DIVERGENT].ravel(),
        groups,
        tuple(modes),
        evidence,
        state.left_out,
        missed.share,
        state.search_starts,
        state.calls + log_posterior.calls,
    )
