"""Starting the chains, and learning their coordinates and their step.

The chains of one mode are a *family*. They start from its curvature, and pool what they learn.
"""

import itertools
import math

import numpy as np
from scipy.special import ndtri

from ...arguments.values import Floats
from .. import transport
from ..fields.learning import FieldLikelihood
from ..fields.peaks import FLAT_MARGIN, peaks_with_fields
from ..log_posterior import LeadingLogPosterior
from ..modes import NEGLIGIBLE_LOG_MASS, find_modes
from ..monitor import Monitor
from ..ranks import Ranks
from .chains import (
    ACCEPTANCE,
    CALLS,
    Chains,
    gradient_log_posterior,
    transported_fit,
    use_whitening,
)
from .groups import together
from .state import Progress

_ROUND = 5
# The shares of the tuning after which the coordinates are learnt anew.
_WINDOWS = (0.1, 0.25, 0.5, 0.9)
# After this one of them, so are the fields' modes.
_NEW_MODES = 1
_MAX_LESSONS = 1200
_LONGEST_STEP = 1.2
# A draw has stalled below this acceptance, and such draws may take this share of the calls.
_STALLED, _WASTED = 0.2, 0.05
_FIRST_MENDING, _MAX_TRIALS, _SETTLING_ROUNDS = 200, 2000, 4


def start(ranks: Ranks, seed: int, count: int | None) -> Progress:
    """Each peak gets two chains or more, from points more dispersed than its own draws would be."""
    rng, likelihood = np.random.default_rng([seed, 8]), gradient_log_posterior(ranks).likelihood
    margin = FLAT_MARGIN if likelihood.space.fields else NEGLIGIBLE_LOG_MASS
    search, whitening = find_modes(ranks, gradient_log_posterior, rng, negligible=margin), None
    peaks, calls = search.peaks, search.calls
    if likelihood.space.fields:
        whitening, peaks, more = peaks_with_fields(likelihood, peaks, rng)
        use_whitening(ranks, whitening)
        calls += more
    log_posterior, positions = LeadingLogPosterior(gradient_log_posterior(ranks)), []
    for chain in range(int(count or max(4, ranks.size, 2 * len(peaks)))):
        peak = peaks[chain % len(peaks)]
        step = 1.5 * peak.factor @ rng.standard_normal(log_posterior.ndim)
        # Where a ridge curves or the domain ends, that may be too far.
        candidates = peak.center + np.append(0.7 ** np.arange(15), 0)[:, None] * step
        heights = log_posterior(candidates)
        positions.append(candidates[np.argmax(heights > heights[-1] - 10 * log_posterior.ndim)])
        calls += len(candidates)
    points = _with_noise(ranks, np.array(positions), rng)
    state = Progress.at_start(peaks, search.left_out, points, calls)
    return state.changed(whitening=whitening, search_starts=search.starts)


def _with_noise(ranks: Ranks, leading: Floats, rng: np.random.Generator) -> Floats:
    """Whole points, with ε drawn afresh where the model allows it."""
    log_posterior = gradient_log_posterior(ranks)
    noise = rng.standard_normal((len(leading), log_posterior.ndim - log_posterior.leading))
    if noise.size and len(leading) < 100:
        noise *= np.isfinite(log_posterior(np.hstack([leading, noise])))[:, None]
    return np.hstack([leading, noise])


def tuned(
    ranks: Ranks,
    monitor: Monitor,
    state: Progress,
    seed: int,
    length: int,
    accept: float,
    depth: int,
) -> Progress:
    """After `length` draws of each chain."""
    ends = sorted({math.ceil(share * length / _ROUND) * _ROUND for share in (0, *_WINDOWS, 1)})
    if state.trials.shape[1] >= ends[-1]:
        return state
    with monitor.bar("tuning") as show:
        state.offered(monitor)
        for window, (first, end) in enumerate(itertools.pairwise(ends)):
            if state.trials.shape[1] >= end:
                continue
            chains = Chains(ranks, state.positions, state.maps, state.families.tolist(), depth)
            while (done := state.trials.shape[1]) < end:
                state = _tried(chains, state, seed, accept, (done - first) // _ROUND)
                if done + _ROUND == end < ends[-1]:
                    rng = np.random.default_rng([seed, 14, end])
                    state = _relearnt(
                        ranks, _rewhitened(ranks, state, window == _NEW_MODES, rng), rng
                    )
                state.offered(monitor)
                show((done + _ROUND) / ends[-1], f"{state.calls:,} calls")
    return state


def _tried(chains: Chains, state: Progress, seed: int, accept: float, rounds: int) -> Progress:
    """After one more round of trials. The steps change less, the more `rounds` went before."""
    rows = chains.advance(_ROUND, state.steps, [seed, 9, state.trials.shape[1]])
    factors = _step_factors(state, rows[..., ACCEPTANCE], accept) ** (1 / math.sqrt(1 + rounds))
    trials = np.hstack([state.trials, rows[..., : state.trials.shape[2]]])
    return state.after(rows, trials=trials, steps=np.minimum(state.steps * factors, _LONGEST_STEP))


def _step_factors(state: Progress, acceptance: Floats, wanted: float) -> Floats:
    """The error of the energy goes as the step's square, and its normal tail is the acceptance."""
    sums = np.bincount(state.families, acceptance.mean(axis=1), len(state.steps))
    means = sums / np.maximum(np.bincount(state.families, minlength=sums.size), 1)
    ratios = ndtri(wanted / 2) / ndtri(np.clip(means, 1e-12, 0.999) / 2)
    return np.minimum(np.sqrt(ratios), 2.0)


def _lessons(trials: Floats) -> Floats:
    """The later draws of some chains, one chain after another."""
    later = trials[:, trials.shape[1] // 4 :].reshape(-1, trials.shape[2])
    return later[np.linspace(0, len(later) - 1, min(len(later), _MAX_LESSONS)).astype(int)]


def _rewhitened(
    ranks: Ranks, state: Progress, is_thorough: bool, rng: np.random.Generator
) -> Progress:
    log_posterior = gradient_log_posterior(ranks)
    if state.whitening is None or not transport.can_learn(
        _lessons(state.trials).shape[0], log_posterior.leading
    ):
        return state
    fields, points = FieldLikelihood(log_posterior.likelihood), _lessons(state.trials)
    named = log_posterior.named(points)
    if not named.size:
        return state
    if is_thorough:
        own = _lessons(state.trials[state.families == state.families[0]])
        central = own[np.argmin(np.sum((own - np.median(own, axis=0)) ** 2, axis=1))]
        central = np.vstack([np.median(own, axis=0), central])
        central = central[np.argmax(np.isfinite(LeadingLogPosterior(log_posterior)(central)))]
        theta = log_posterior.theta_and_log_prior(
            LeadingLogPosterior(log_posterior).padded(central[None])
        )[0][0]
        whitening = fields.whitening(theta, fields.curvature(theta), named)
    else:
        whitening = fields.with_pulls(state.whitening, named)
    use_whitening(ranks, whitening)
    positions = _with_noise(ranks, state.positions[:, : log_posterior.leading], rng)
    return state.changed(whitening=whitening, positions=positions, calls=state.calls + fields.calls)


def _relearnt(ranks: Ranks, state: Progress, rng: np.random.Generator) -> Progress:
    """Chains that have met become one family."""
    members = together(state.trials[:, state.trials.shape[1] // 4 :])
    families, before = state.families.copy(), state.families[[own[0] for own in members]]
    for family, chains in enumerate(members):
        families[chains] = family
    state = state.changed(
        families=families, maps=[state.maps[old] for old in before], steps=state.steps[before]
    )
    return _with_new_maps(ranks, state, state.trials, rng)


def mended(chains: Chains, state: Progress, seed: int, accept: float) -> Progress:
    """With coordinates that also fit a tail in which chains have stalled.

    That is looked at each time that the chains have doubled, so the changes die out. The draws so
    far stay, unless there are fields: new coordinates for those make trials of them.
    """
    rounds, rest = divmod(state.draws.shape[1] * state.stride, _FIRST_MENDING)
    if rest or rounds.bit_count() != 1 or state.trials.shape[1] > _MAX_TRIALS:
        return state
    recent = state.draws[:, state.draws.shape[1] // 2 :]
    calls = recent[..., CALLS]
    if not calls[recent[..., ACCEPTANCE] < _STALLED].sum() > _WASTED * calls.sum():
        return state
    ranks, rng = chains.ranks, np.random.default_rng([seed, 16, state.calls])
    lessons = state.draws[..., : state.trials.shape[2]]
    if state.whitening is None:
        return _with_new_maps(ranks, state, lessons, rng)
    trials, marks = np.hstack([state.trials, lessons]), 0 * state.shortened_at
    state = state.changed(trials=trials, draws=state.draws[:, :0], stride=1, shortened_at=marks)
    state = _with_new_maps(ranks, _rewhitened(ranks, state, False, rng), trials, rng)
    chains = Chains(ranks, state.positions, state.maps, chains.families, chains.depth)
    for rounds in range(_SETTLING_ROUNDS):
        state = _tried(chains, state, seed, accept, rounds + _SETTLING_ROUNDS)
    return state


def _with_new_maps(
    ranks: Ranks, state: Progress, draws: Floats, rng: np.random.Generator
) -> Progress:
    log_posterior, calls, learnt = gradient_log_posterior(ranks), state.calls, list(state.maps)
    for family in np.unique(state.families):
        old = state.maps[family]
        points = _with_noise(ranks, _lessons(draws[state.families == family]), rng)
        can_learn = transport.can_learn(len(points), log_posterior.leading)
        points = (
            points if can_learn else transport.Transport(log_posterior, old).from_points(points)
        )
        fit = log_posterior.fit if can_learn else transported_fit(log_posterior, old)
        table = fit.gradients(points, log_posterior.threads)
        calls += len(points)
        is_valid = np.isfinite(table).all(axis=1)
        lesson = points[is_valid, : log_posterior.leading], table[is_valid, : log_posterior.leading]
        if is_valid.sum() >= 4 and np.all(np.ptp(lesson[0], axis=0) > 0):
            learnt[family] = (
                transport.learn(log_posterior, *lesson) if can_learn else old.rescaled(*lesson)
            )
    return state.changed(maps=learnt, calls=calls)
