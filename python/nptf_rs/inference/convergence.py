"""Whether chains have mixed: rank-normalised R-hat and sample sizes (Vehtari et al. 2021).

ArviZ gives the same numbers, but takes three to five times as long, and chains are looked at dozens
of times. `draws` has the axes chain, draw and parameter.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..arguments.values import Floats

# So many fit in a core's cache.
_COLUMNS_AT_ONCE = 50


@dataclass(frozen=True)
class Convergence:
    """Each has an entry for each parameter."""

    r_hat: Floats
    bulk_samples: Floats
    tail_samples: Floats

    @classmethod
    def of(cls, draws: Floats, threads: int = 1) -> "Convergence":
        if (count := draws.shape[2]) > _COLUMNS_AT_ONCE:
            blocks = np.array_split(draws, math.ceil(count / _COLUMNS_AT_ONCE), axis=2)
            with ThreadPoolExecutor(threads) as pool:
                parts = [vars(part).values() for part in pool.map(cls.of, blocks)]
            return cls(*map(np.concatenate, zip(*parts, strict=True)))
        halves = split(draws)
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
        ends = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        tails = [effective_samples((halves <= end).astype(float)) for end in ends]
        return cls(
            np.fmax(_r_hat(scores), _r_hat(folded)), effective_samples(scores), np.minimum(*tails)
        )


def split(draws: Floats) -> Floats:
    """Each half of a chain as a chain, so that a drift shows as a disagreement."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Equal values share the mean of their ranks."""
    flat = draws.reshape(-1, draws.shape[2]).T.copy()
    count = flat.shape[1]
    by_twice_the_rank = ndtri((np.arange(1, 2 * count + 1) / 2 + 0.125) / (count + 0.25))
    for values in flat:
        ordered = values[order := np.argsort(values)]
        firsts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        sizes = np.diff(firsts, append=count)
        values[order] = np.repeat(by_twice_the_rank[2 * firsts + sizes - 1], sizes)
    return flat.T.reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Within a chain, and over all of them."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    between = draws.mean(axis=1).var(axis=0, ddof=1) if len(draws) > 1 else 0.0
    return within, within * (1 - 1 / draws.shape[1]) + between


def _r_hat(draws: Floats) -> Floats:
    within, overall = _variances(draws)
    return np.sqrt(np.divide(overall, within, out=np.full(within.shape, np.inf), where=within > 0))


def effective_samples(draws: Floats) -> Floats:
    """For the mean, from the autocorrelations summed in pairs while those fall (Geyer)."""
    chains, length, _ = draws.shape
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0), axis=0)[: length - length % 2] / length
    within, overall = _variances(draws)
    correlations = 1 - (within - covariances) / np.maximum(overall, 1e-300)
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2])
    time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1
    # The first lag past them still counts if it is positive.
    lags = np.minimum(2 * np.sum(pairs > 0, axis=0), len(correlations) - 2)
    time += np.maximum(np.take_along_axis(correlations, lags[None], 0)[0], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
