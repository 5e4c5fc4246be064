"""The gradient back end: chains from each mode's peak until they have mixed, and then ln Z."""

from typing import Any

import numpy as np

from ...arguments.messages import check_choice
from ...arguments.values import number, whole_number
from ...errors import InputError
from ..monitor import Monitor
from ..ranks import Ranks
from . import tuning
from .chains import IS_DIVERGENT, Chains, gradient_log_posterior, use_whitening
from .groups import Group, groups_of
from .state import Progress
from .weighing import ChainResult, weighed

OPTIONS = ("chains", "tune", "target_accept", "max_depth", "max_calls")
MAX_DIVERGENT = 0.01
MAX_EVIDENCE_ERROR = 0.3
MIN_OVERLAP = 20

_ROUND = 50
_USUAL_ACCEPT = 0.9
# Fewer divergences than this may be one chain's bad luck.
_TELLING_DIVERGENCES = 10
_SHORTER, _MAX_SHORTENINGS = 0.5, 3
# Each mode's goal follows its mass, which is only rough until it is bridged.
_MASS_MARGIN = 1.25
# Chains are thinned when they fill so many bytes, and have so many draws for each one wanted.
_ROOMY, _REDUNDANT = 50e6, 12


def check_options(options: dict[str, Any]) -> None:
    limits = {"chains": (2, 4096), "tune": (20, 1e6), "max_depth": (2, 14), "max_calls": (1, 1e15)}
    for name, value in options.items():
        check_choice("option of NUTS", name, OPTIONS)
        if name in limits:
            whole_number(value, name, int(limits[name][0]), int(limits[name][1]))
        elif not 0.5 <= number(value, name) < 1:
            raise InputError(f"target_accept must be at least 0.5 and below 1, not {value}")


def run(
    ranks: Ranks, monitor: Monitor, wanted: int, seed: int, options: dict[str, Any]
) -> ChainResult:
    if saved := monitor.restored("sampler"):
        state = Progress.from_state(saved)
        if state.whitening:
            use_whitening(ranks, state.whitening)
    else:
        state = tuning.start(ranks, seed, options.get("chains"))
    length = int(options.get("tune", 150 + 2 * gradient_log_posterior(ranks).leading))
    accept, depth = options.get("target_accept", _USUAL_ACCEPT), int(options.get("max_depth", 9))
    state = tuning.tuned(ranks, monitor, state, seed, length, float(accept), depth)
    chains = Chains(ranks, state.positions, state.maps, state.families.tolist(), depth)
    state, groups = _sampled(chains, monitor, state, wanted, seed, options)
    monitor.flush()
    with monitor.bar("evidence") as show:
        return weighed(ranks, state, groups, np.random.default_rng([seed, 10]), show)


def _sampled(
    chains: Chains,
    monitor: Monitor,
    state: Progress,
    wanted: int,
    seed: int,
    options: dict[str, Any],
) -> tuple[Progress, list[Group]]:
    budget, remark, progress = int(options.get("max_calls", 3_000_000)), "", 0.0
    reviewed, with_fields, accept = 0, False, float(options.get("target_accept", _USUAL_ACCEPT))
    with monitor.bar("sampling") as show:
        while True:
            length, is_spent = state.draws.shape[1], state.calls >= budget
            if length >= 2 * _ROUND and (
                length >= (1.04 + 0.1 * with_fields) * reviewed or is_spent
            ):
                groups, reviewed = groups_of(chains.log_posterior, state.draws, with_fields), length
                goal = wanted * (_MASS_MARGIN if len(groups) > 1 else 1)
                is_done = is_spent or all(group.has_mixed(goal) for group in groups)
                if is_done and state.whitening and not with_fields:
                    # Their many values are looked at only once the parameters have mixed.
                    reviewed, with_fields = 0, True
                    continue
                major = [group for group in groups if group.is_major]
                progress = min(group.shortfall(wanted) for group in major)
                r_hat = max(group.convergence.r_hat.max() for group in major)
                remark = f", {progress * wanted:,.0f} effective samples, R-hat {r_hat:.3f}"
                if is_done and (is_spent or not _is_diluting(state)):
                    break
            show(progress, f"{state.calls:,} calls{remark}")
            if "target_accept" not in options:
                state = _with_safe_steps(state)
            if state.draws.nbytes > _ROOMY and state.draws[..., 0].size > _REDUNDANT * wanted:
                state, reviewed = state.thinned(), reviewed // 2
            if (mended := tuning.mended(chains, state, seed, accept)) is not state:
                state, families, reviewed = mended, chains.families, 0
                chains = Chains(chains.ranks, state.positions, state.maps, families, chains.depth)
            stride, length = state.stride, state.draws.shape[1]
            rows = chains.advance(_ROUND * stride, state.steps, [seed, 15, length, stride])
            draws = np.hstack([state.draws, rows[:, stride - 1 :: stride]])
            state = state.after(rows, draws=draws).offered(monitor)
        show(1.0, f"{state.calls:,} calls{remark}")
    return state, groups


def _recent_divergences(state: Progress) -> Any:
    return state.draws[:, state.shortened_at.max(initial=0) :, IS_DIVERGENT]


def _with_safe_steps(state: Progress) -> Progress:
    """Shorter ones, if too many paths diverge. The draws so far stay."""
    recent = _recent_divergences(state)
    is_safe = recent.sum() <= max(_TELLING_DIVERGENCES, MAX_DIVERGENT * recent.size)
    if is_safe or state.shortened_at.size >= _MAX_SHORTENINGS:
        return state
    marks = np.append(state.shortened_at, state.draws.shape[1])
    return state.changed(steps=_SHORTER * state.steps, shortened_at=marks)


def _is_diluting(state: Progress) -> bool:
    """Whether more draws, at the shorter steps, will bring the divergences within their limit."""
    too_many = state.draws[..., IS_DIVERGENT].mean() > MAX_DIVERGENT
    return bool(too_many and _recent_divergences(state).mean() < MAX_DIVERGENT / 2)
