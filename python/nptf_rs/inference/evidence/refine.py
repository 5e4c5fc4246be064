"""Evidence refinement: adaptive importance sampling, started from a sampler's posterior.

The unit cube is mapped through the normal quantile function, so that it has no edges. A transport
map and a mixture are fitted to each mode there, and adapted over some rounds. Then they are
frozen, and the estimate uses only the draws made after that.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ...arguments.values import Flags, Floats
from .. import transport
from ..draws import Draws, Mode, effective_size, normalised, resample
from ..log_posterior import CubeLogPosterior, LogPosterior, from_unit, log_normal_density, to_unit
from ..modes import Peak, SharedLogPosterior, find_modes
from ..monitor import Monitor, State
from ..ranks import Ranks
from .missed_mass import Missed, Sampled, missed_mass, probes_of
from .mixture import ModeMixture, Proposal, fit_mixture
from .pareto import MAX_PARETO_K, pareto_k

# Adaptation may take this share of the budget.
_ADAPTING_SHARE = 0.6
# The factor by which each round's draws fade from the fit.
_FADING = 0.7
_MEMORY = 60_000
# Each mode gets at least this share of the draws: at first, and once it has been weighed.
_FIRST_SHARE, _LEAST_SHARE = 0.2, 0.03
# A mode that may have more than this mass is weighed only with this many effective samples.
_MINOR_MASS, _WEIGHING_SAMPLES = 0.005, 25
# A mode that is far lighter than its peak promised needs so many, since its proposal may be bad.
_DOUBTFUL, _DOUBTING_SAMPLES = 0.3, 200
# Draws that are narrower than this share of their peak's width do not show their mode.
_COLLAPSED = 0.25
# A result is put off so many times for the mass that its proposal misses.
_MAX_DELAYS = 5
# A transport map is learnt from the gradient at so many draws.
_LESSONS = 400
# The share of the draws for the worse of two fits, which covers where the better is wrong.
_HEDGE = 0.05
# Peaks whose draws are this mixed are reported as one mode.
_OVERLAP = 0.05


@dataclass(frozen=True)
class Refinement:
    draws: Draws | None
    """`None` if not one draw was possible."""
    effective_samples: float
    pareto_k: float
    modes: tuple[Mode, ...] = ()
    unweighed: int = 0
    """The number of modes that were seen, but whose mass is not known."""
    search_starts: int = 0
    missed: float = 0.0
    """About what share of the posterior its last proposal leaves out, or 0."""


@dataclass(frozen=True)
class _Progress:
    """All that a checkpoint needs."""

    memory: Floats
    """The rows that the proposal is fitted to: the point, its weight, and its mode."""
    fresh: Floats
    """Rows from the present proposal: the point, ln L, and the log-weight."""
    shares: Floats
    """Of the draws, for each mode."""
    rough_masses: Floats
    """From the curvature at each peak."""
    left_out: int
    search_calls: int
    search_starts: int = 0
    calls: int = 0
    rounds: int = 0
    efficiency: float = 0.0
    """The last round's effective samples per draw."""
    is_frozen: bool = False
    probes: Floats | None = None
    """Those of `probes_of`."""
    delays: int = 0


def refine(
    ranks: Ranks, monitor: Monitor, first: Draws, wanted: int, budget: int, seed: int
) -> Refinement:
    batch = max(min(500 + 150 * ranks.target.ndim, budget // 8), 1)
    saved, log_posterior = (
        monitor.restored("refinement"),
        SharedLogPosterior(ranks, _cube_log_posterior),
    )

    def proposal_for(state: _Progress) -> ModeMixture:
        rng = np.random.default_rng([seed, 2, state.rounds])
        rows = (state.memory[state.memory[:, -1] == mode] for mode in range(state.shares.size))
        teacher = log_posterior if budget >= wanted else None
        parts = [_fitted(teacher, own[:, :-2], own[:, -2], rng) for own in rows]
        return ModeMixture(parts, state.shares)

    with monitor.bar("refining") as show:
        # A checkpoint of format 1 knows no modes, so its refinement begins again.
        state = (
            _Progress(**saved)
            if "shares" in saved
            else _start(ranks, first, budget >= wanted, seed)
        )
        monitor.offer("refinement", _saver(state))
        proposal = proposal_for(state)
        while True:
            log_weight = state.fresh[:, -1]
            size = effective_size(normalised(log_weight))
            is_done = (
                state.is_frozen
                and size >= wanted
                and pareto_k(log_weight) < MAX_PARETO_K
                and not _unweighed(state, proposal.membership(state.fresh[:, :-2]))
            )
            is_adapting, is_spent = (
                _should_adapt(state, size, wanted, budget),
                state.calls >= budget,
            )
            found = None
            if (is_done or is_spent) and size >= wanted:
                found = _missed_by(log_posterior, state, proposal, size, seed)
            missed = found.share if found else 0.0
            if is_done and is_adapting and missed and state.delays < _MAX_DELAYS:
                state, is_done = dataclasses.replace(state, delays=state.delays + 1), False
            if is_done or is_spent:
                break
            show(
                size / wanted * state.is_frozen,
                f"{state.calls:,} calls, {size:,.0f} effective samples",
            )
            if is_adapting:
                state = _adapted(state, proposal, wanted, batch, budget)
                state = _with_missed(state, found, proposal) if found and missed else state
                proposal = proposal_for(state)
            # Short rounds adapt sooner, and longer ones spare a long refinement its bookkeeping.
            count = min(max(batch, state.calls // 10), 4 * batch, budget - state.calls)
            rows = _draw(ranks, proposal, count, np.random.default_rng([seed, 3, state.calls]))
            state = dataclasses.replace(
                state, fresh=np.concatenate([state.fresh, rows]), calls=state.calls + count
            )
            monitor.offer("refinement", _saver(state))
        show(1.0, f"{state.calls:,} calls, {size:,.0f} effective samples")

    if size == 0:
        return Refinement(None, 0.0, np.inf)
    count = len(log_weight)
    log_evidence = float(logsumexp(log_weight) - np.log(count))
    error = float(np.sqrt(max(1 / size - 1 / count, 0) if size < count else 1 / count))
    unit, log_like = to_unit(state.fresh[:, :-2]), state.fresh[:, -2]
    membership = proposal.membership(state.fresh[:, :-2])
    calls = state.calls + state.search_calls + log_posterior.calls
    return Refinement(
        Draws(unit, log_like, log_weight, log_evidence, error, calls),
        size,
        pareto_k(log_weight),
        _modes(membership, normalised(log_weight)),
        _unweighed(state, membership) + state.left_out,
        state.search_starts,
        missed,
    )


def _cube_log_posterior(ranks: Ranks) -> LogPosterior:
    return CubeLogPosterior(ranks.target)


def _start(ranks: Ranks, first: Draws, can_succeed: bool, seed: int) -> _Progress:
    """Shares the sampler's draws out among the modes, and makes up draws for those it lost."""
    ndim, rng, points = ranks.target.ndim, np.random.default_rng([seed, 7]), from_unit(first.unit)
    nothing, alone = np.empty((0, ndim + 2)), np.ones(1)
    if not can_succeed:
        return _Progress(_remembered(points, first.log_weight, 0), nothing, alone, alone, 0, 0)
    known = slice(None, None, -(len(points) // 1000 + 1))
    heights = first.log_like + log_normal_density(points)
    search = find_modes(ranks, _cube_log_posterior, rng, (points[known], heights[known]))
    peaks, memory = search.peaks, []
    owners = search.owners(points)
    for mode, peak in enumerate(peaks):
        own = _remembered(points[owners == mode], first.log_weight[owners == mode], mode)
        # Points that the sampler passed on its way elsewhere say nothing of the mode.
        is_reached = np.any(heights[owners == mode] > peak.height - ndim)
        if is_usable := is_reached and own[:, -2].sum() > 3 * ndim:
            memory.append(own)
        if not is_usable or _is_collapsed(own, peak):
            made_up = peak.center + rng.standard_normal((10 * ndim + 20, ndim)) @ peak.factor.T
            memory.append(_remembered(made_up, np.zeros(len(made_up)), mode))
    masses = normalised(np.array([peak.log_mass for peak in peaks]))
    shares = _shares(masses, _FIRST_SHARE)
    counts = search.left_out, search.calls, search.starts
    probes = probes_of(search)
    return _Progress(np.concatenate(memory), nothing, shares, masses, *counts, probes=probes)


def _fitted(
    log_posterior: LogPosterior | None, points: Floats, weights: Floats, rng: np.random.Generator
) -> Proposal | ModeMixture:
    """One mode's. A ridge is straighter in a transport map's coordinates, but a fork may not be."""
    plain = Proposal(fit_mixture(points, weights, rng))
    lessons = points[rng.permutation(np.unique(resample(weights, _LESSONS, rng)))]
    if (
        log_posterior is None
        or log_posterior.ndim == 1
        or not transport.can_learn(len(lessons), log_posterior.ndim)
    ):
        return plain
    own = transport.learn(log_posterior, lessons, log_posterior.values_and_gradients(lessons)[1])
    coordinates = transport.Transport(log_posterior, own)
    if not np.isfinite(x := coordinates.from_points(points)).all():
        return plain
    fits = [plain, Proposal(fit_mixture(x, weights, rng), coordinates)]
    fits.sort(key=lambda fit: -weights @ np.maximum(fit.log_density(points), -1e100))
    return ModeMixture(fits, np.array([1 - _HEDGE, _HEDGE]))


def _missed_by(
    log_posterior: LogPosterior, state: _Progress, proposal: ModeMixture, size: float, seed: int
) -> Missed:
    points, log_like, log_weight = state.fresh[:, :-2], state.fresh[:, -2], state.fresh[:, -1]
    heights = log_like + log_normal_density(points)
    log_evidence = logsumexp(log_weight) - np.log(len(points))
    sampled = Sampled(points, heights, normalised(log_weight), size, proposal, log_evidence)
    rng = np.random.default_rng([seed, 4, state.calls])
    return missed_mass(log_posterior, sampled, rng, probes=state.probes)


def _with_missed(state: _Progress, missed: Missed, proposal: ModeMixture) -> _Progress:
    """Its points join the memory, with that share of the weight of their mode's draws."""
    owners = proposal.owners(missed.points)
    totals = np.bincount(state.memory[:, -1].astype(int), state.memory[:, -2], state.shares.size)
    weights = np.minimum(missed.share * totals[owners] / np.bincount(owners)[owners], 10)
    rows = np.column_stack([missed.points, weights, owners])
    return dataclasses.replace(state, memory=np.concatenate([state.memory, rows]))


def _is_collapsed(rows: Floats, peak: Peak) -> bool:
    """Few live points can lose a direction, which a proposal would be slow to regain."""
    whitened = np.linalg.solve(peak.factor, (rows[:, :-2] - peak.center).T)
    spread = np.atleast_2d(np.cov(whitened, aweights=rows[:, -2]))
    return bool(np.linalg.eigvalsh(spread)[0] < _COLLAPSED**2)


def _shares(masses: Floats, least: float) -> Floats:
    shares = np.maximum(masses, least / np.sqrt(masses.size))
    return shares / shares.sum()


def _unweighed(state: _Progress, membership: Floats) -> int:
    weights = normalised(state.fresh[:, -1]) * membership
    masses = np.maximum(weights.sum(axis=1), state.rough_masses)
    return int(np.sum((masses > _MINOR_MASS) & ~_are_weighed(state, weights)))


def _are_weighed(state: _Progress, weights: Floats) -> Flags:
    """From a row of the draws' weights for each mode."""
    is_doubtful = weights.sum(axis=1) < _DOUBTFUL * state.rough_masses
    needed = np.where(is_doubtful, _DOUBTING_SAMPLES, min(_WEIGHING_SAMPLES, weights.shape[1] / 4))
    return np.array([effective_size(own) for own in weights]) >= needed


def _modes(membership: Floats, weights: Floats) -> tuple[Mode, ...]:
    from scipy.sparse.csgraph import connected_components

    masses = membership @ weights
    shared = np.array([np.minimum(own, membership) @ weights for own in membership])
    count, groups = connected_components(shared > _OVERLAP * np.minimum.outer(masses, masses))
    modes = []
    for share in (membership[groups == group].sum(axis=0) for group in range(count)):
        mass = float(share @ weights)
        error = float(np.sqrt(np.sum((weights * (share - mass)) ** 2)))
        modes.append(Mode(mass, error, effective_size(share * weights), share * weights))
    return tuple(modes)


def _saver(state: _Progress) -> Callable[[], State]:
    return lambda: {name: value for name, value in vars(state).items() if value is not None}


def _should_adapt(state: _Progress, size: float, wanted: int, budget: int) -> bool:
    drawn = len(state.fresh)
    if drawn == 0 or not state.is_frozen:
        return drawn > 0
    # A frozen proposal that keeps meeting heavy weights has missed something, and learns from them.
    is_failing = size >= wanted or drawn * state.efficiency > 3 * wanted
    return is_failing and state.calls + drawn < budget and state.calls < _ADAPTING_SHARE * budget


def _adapted(
    state: _Progress, proposal: ModeMixture, wanted: int, batch: int, budget: int
) -> _Progress:
    """Moves the fresh draws into the memory, and freezes the proposal once more rounds would not
    pay."""
    points, log_weight = state.fresh[:, :-2], state.fresh[:, -1]
    owners = (membership := proposal.membership(points)).argmax(axis=0)
    weights, memory = normalised(log_weight), []
    for mode in range(state.shares.size):
        faded = state.memory[state.memory[:, -1] == mode]
        faded[:, -2] *= _FADING
        new = _remembered(points[owners == mode], log_weight[owners == mode], mode)
        memory.append(np.concatenate([faded, new])[-_MEMORY // state.shares.size :])
    efficiency = effective_size(weights) / len(points)
    cost = wanted / max(efficiency, 1e-12)
    # Adapting goes on until it has cost about as much as finishing would.
    is_settled = state.rounds >= 1 and cost <= max(state.calls, 2 * batch)
    is_known = _are_weighed(state, membership * weights)
    masses = np.maximum(membership @ weights, np.where(is_known, 0, state.rough_masses))
    return dataclasses.replace(
        state,
        memory=np.concatenate(memory),
        fresh=state.fresh[:0],
        shares=_shares(masses, _LEAST_SHARE),
        rounds=state.rounds + 1,
        efficiency=efficiency,
        is_frozen=is_settled or state.calls >= _ADAPTING_SHARE * budget,
    )


def _remembered(points: Floats, log_weight: Floats, mode: int) -> Floats:
    """Rows whose weights sum to their effective number.

    The largest weights are cut down to the next ones', so that a round ruled by a few draws moves
    the proposal toward them without collapsing on them.
    """
    possible = np.isfinite(log_weight)
    points, log_weight = points[possible], log_weight[possible]
    if len(points):
        log_weight = np.minimum(log_weight, np.sort(log_weight)[-int(np.sqrt(len(points)) / 2) - 1])
    weights = normalised(log_weight)
    rows = np.column_stack([points, weights * effective_size(weights), np.full(len(points), mode)])
    return rows[weights > 1e-8]


def _draw(ranks: Ranks, proposal: ModeMixture, count: int, rng: np.random.Generator) -> Floats:
    points = proposal.draw(count, rng)
    log_like = ranks.log_like(to_unit(points))
    log_weight = log_like + log_normal_density(points) - proposal.log_density(points)
    return np.column_stack([points, log_like, log_weight])
