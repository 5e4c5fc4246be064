"""How likely each pixel's count is under a fitted model."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from .. import _core
from ..arguments.values import Floats, whole_number
from ..likelihood.fitted_map import FittedMap
from ..likelihood.zoned_kernel import Kernel
from ..results.posterior import Posterior
from ..results.quantiles import QUANTILES, quantile_columns
from ..results.regions import needed
from ..sky.sky import expand

_REPLICAS = 4000


class _Samples:
    """One map of a fit, at some posterior samples."""

    def __init__(self, posterior: Posterior, name: str | None, draws: int) -> None:
        self.likelihood = needed(posterior.likelihood, "a model check")
        self.name, self.threads = posterior.run.bin(name)["name"], self.likelihood.threads
        self.fitted: FittedMap = self.likelihood.maps[self.name]
        self.points = posterior.theta[: whole_number(draws, "draws", 1)]

    def kernels(self, max_count: int = 0) -> Iterator[tuple[Kernel, Floats]]:
        for theta in self.points:
            yield self.likelihood.assembly.kernel_at(theta, self.name, max_count)


def count_histogram(
    posterior: Posterior,
    max_count: int | None = None,
    *,
    draws: int = 20,
    energy_bin: str | None = None,
) -> pl.DataFrame:
    """The number of pixels with each count, `observed` and `expected` over `draws` posterior
    samples.

    The quantiles are those of a repeated observation with Poisson scatter in each row, which is
    slightly more than the true scatter.

    Args:
        max_count: The last row holds this count and above. By default that is one past the
            brightest pixel, or 300 if less.
    """
    samples = _Samples(posterior, energy_bin, draws)
    fitted, threads = samples.fitted, samples.threads
    counts = fitted.sky.counts[fitted.kept]
    last = (
        min(int(counts.max()) + 1, 300)
        if max_count is None
        else whole_number(max_count, "max_count", 1, _core.MAX_ORDER)
    )
    below = np.array(
        [
            kernel.count_histogram(values, last - 1, threads)
            for kernel, values in samples.kernels(last)
        ]
    )
    expected = np.column_stack([below, np.maximum(counts.size - below.sum(axis=1), 0)])
    rng = np.random.default_rng([posterior.seed, 5])
    replicas = rng.poisson(expected[np.arange(_REPLICAS) % len(expected)]).astype(float)
    return pl.DataFrame(
        {
            "count": np.arange(last + 1),
            "observed": np.bincount(np.minimum(counts, last).astype(int), minlength=last + 1),
            "expected": expected.mean(axis=0),
            **quantile_columns(replicas, None, (0.025, *QUANTILES, 0.975)),
        }
    )


def tail_probabilities(
    posterior: Posterior, *, lower: bool = False, draws: int = 20, energy_bin: str | None = None
) -> Floats:
    """A map of the chance of at least each pixel's count, or with `lower` of at most it.

    It is the mean over `draws` posterior samples, and NaN where masked. An upper tail below 1e-10
    is lost in rounding, and the chance of exactly that count, which is less, stands in for it.

    Args:
        lower: Whether to give the chance of at most each pixel's count.
    """
    samples = _Samples(posterior, energy_bin, draws)
    fitted, threads = samples.fitted, samples.threads
    counts = fitted.sky.counts[fitted.kept].astype(int).tolist()
    tails = []
    for kernel, values in samples.kernels():
        fewer, exactly = kernel.cumulative(values, counts, threads).reshape(-1, 2).T
        upper = np.where(1 - fewer > 1e-10, np.maximum(1 - fewer, exactly), exactly)
        tails.append(np.minimum(fewer + exactly, 1) if lower else upper)
    return expand(fitted.sky, np.mean(tails, axis=0), np.nan)
