"""Evidence refinement: adaptive importance sampling, started from a sampler's posterior.

The unit cube is mapped through the normal quantile function, so that it has no edges. A mixture is
fitted to the posterior there and adapted over some rounds. Then it is frozen, and the estimate uses
only the draws made after that.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from .._values import Floats
from .draws import Draws, effective_size, normalised
from .mixture import Mixture, fit_mixture
from .monitor import Monitor, State
from .team import Team

MAX_PARETO_K = 0.7
"""Above this the weights' tail is too heavy for their mean to have settled (as in PSIS)."""

_EDGE = 2.0**-53
# Adaptation may take this share of the budget.
_ADAPTING_SHARE = 0.6
# The factor by which each round's draws fade from the fit.
_FADING = 0.7
_MEMORY = 60_000


@dataclass(frozen=True)
class Refinement:
    draws: Draws | None
    """`None` if not one draw was possible."""
    effective_samples: float
    pareto_k: float


@dataclass(frozen=True)
class _Progress:
    """All that a checkpoint needs."""

    memory: Floats
    """The rows that the proposal is fitted to: the point, then its weight."""
    fresh: Floats
    """Rows from the present proposal: the point, ln L, and the log-weight."""
    calls: int = 0
    rounds: int = 0
    efficiency: float = 0.0
    """The last round's effective samples per draw."""
    is_frozen: bool = False


def refine(
    team: Team, monitor: Monitor, first: Draws, wanted: int, budget: int, seed: int
) -> Refinement:
    ndim = team.target.ndim
    batch = max(min(1000 + 400 * ndim, budget // 8), 1)
    nothing = np.empty((0, ndim + 2))
    saved = monitor.restored("refinement")
    start = _remembered(ndtri(np.clip(first.unit, _EDGE, 1 - _EDGE)), first.log_weight)
    state = _Progress(**saved) if saved else _Progress(start, nothing)

    def proposal_for(state: _Progress) -> Mixture:
        return fit_mixture(
            state.memory[:, :-1],
            state.memory[:, -1],
            np.random.default_rng([seed, 2, state.rounds]),
        )

    proposal = proposal_for(state)
    with monitor.bar("refining") as show:
        while True:
            log_weight = state.fresh[:, -1]
            size = effective_size(normalised(log_weight))
            is_done = state.is_frozen and size >= wanted and pareto_k(log_weight) < MAX_PARETO_K
            if is_done or state.calls >= budget:
                break
            show(
                size / wanted * state.is_frozen,
                f"{state.calls:,} calls, {size:,.0f} effective samples",
            )
            if _should_adapt(state, size, wanted, budget):
                state = _adapted(state, size, wanted, batch, budget)
                proposal = proposal_for(state)
            count = min(batch, budget - state.calls)
            rows = _draw(team, proposal, count, np.random.default_rng([seed, 3, state.calls]))
            state = dataclasses.replace(
                state, fresh=np.concatenate([state.fresh, rows]), calls=state.calls + count
            )
            monitor.offer("refinement", _saver(state))

    if size == 0:
        return Refinement(None, 0.0, np.inf)
    count = len(log_weight)
    log_evidence = float(logsumexp(log_weight) - np.log(count))
    error = float(np.sqrt(max(1 / size - 1 / count, 0) if size < count else 1 / count))
    draws = Draws(
        _to_unit(state.fresh[:, :-2]),
        state.fresh[:, -2],
        log_weight,
        log_evidence,
        error,
        state.calls,
    )
    return Refinement(draws, size, pareto_k(log_weight))


def _saver(state: _Progress) -> Callable[[], State]:
    return lambda: dict(vars(state))


def _should_adapt(state: _Progress, size: float, wanted: int, budget: int) -> bool:
    drawn = len(state.fresh)
    if drawn == 0 or not state.is_frozen:
        return drawn > 0
    # A frozen proposal that keeps meeting heavy weights has missed something, and learns from them.
    is_failing = size >= wanted or drawn * state.efficiency > 3 * wanted
    return is_failing and state.calls + drawn < budget and state.calls < _ADAPTING_SHARE * budget


def _adapted(state: _Progress, size: float, wanted: int, batch: int, budget: int) -> _Progress:
    """Moves the fresh draws into the memory, and freezes the proposal once more rounds would not
    pay."""
    faded = state.memory * np.append(np.ones(state.memory.shape[1] - 1), _FADING)
    memory = np.concatenate([faded, _remembered(state.fresh[:, :-2], state.fresh[:, -1])])
    efficiency = size / len(state.fresh)
    cost = wanted / max(efficiency, 1e-12)
    # Adapting goes on until it has cost about as much as finishing would.
    is_settled = state.rounds >= 1 and cost <= max(state.calls, 2 * batch)
    is_frozen = is_settled or state.calls >= _ADAPTING_SHARE * budget
    return _Progress(
        memory[-_MEMORY:], state.fresh[:0], state.calls, state.rounds + 1, efficiency, is_frozen
    )


def _remembered(points: Floats, log_weight: Floats) -> Floats:
    """Rows whose weights sum to their effective number.

    The largest weights are cut down to the next ones', so that a round ruled by a few draws moves
    the proposal toward them without collapsing on them.
    """
    possible = np.isfinite(log_weight)
    points, log_weight = points[possible], log_weight[possible]
    if len(points):
        log_weight = np.minimum(log_weight, np.sort(log_weight)[-int(np.sqrt(len(points)) / 2) - 1])
    weights = normalised(log_weight)
    return np.column_stack([points, weights * effective_size(weights)])[weights > 1e-8]


def _to_unit(points: Floats) -> Floats:
    return np.clip(ndtr(points), 1e-300, 1 - _EDGE)


def _draw(team: Team, proposal: Mixture, count: int, rng: np.random.Generator) -> Floats:
    points = proposal.draw(count, rng)
    log_like = team.log_like(_to_unit(points))
    log_prior = -0.5 * np.sum(points**2 + np.log(2 * np.pi), axis=1)
    return np.column_stack([points, log_like, log_like + log_prior - proposal.log_density(points)])


def pareto_k(log_weight: Floats) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest weights.

    This is the posterior-mean estimator of Zhang and Stephens, which PSIS uses. SciPy's maximum
    likelihood fit is unstable at the negative shapes of a good proposal.
    """
    length = int(min(0.2 * log_weight.size, 3 * np.sqrt(log_weight.size)))
    largest = np.sort(normalised(log_weight))[-length - 1 :]
    excess = largest[1:] - largest[0]
    if length < 5 or excess[length // 4] <= 1e-200:
        return np.inf
    grid = np.arange(30 + int(np.sqrt(length))) + 0.5
    rates = 1 / excess[-1] + (1 - np.sqrt(grid.size / grid)) / (3 * excess[length // 4])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = rates @ normalised(length * (np.log(-rates / shapes) - shapes - 1))
    return float(np.log1p(-rate * excess).mean())
