"""Whether `correct` biases the total of counts, on an X-ray image with few, bright sources.

The skies are drawn from the prior, so the truth's rank in a right posterior is uniform.
"""

import argparse
import warnings

import numpy as np
from scipy.special import ndtri

import nptf_rs as nptf
import skies


def ranks(empty: nptf.Likelihood, seed: int) -> list[float]:
    """Of the true total, before and after the correction."""
    truth = empty.prior_transform(np.random.default_rng([1, seed]).random(empty.ndim))
    fit = empty.with_counts(nptf.simulate(empty, truth, seed=seed, only_fitted=True))
    posterior = nptf.sample(fit, live_points=30, effective_samples=400, seed=seed, progress=False)
    both = posterior.uncorrected, posterior
    return [np.mean(each.theta[:, :2].sum(axis=1) < truth[:2].sum()) for each in both]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=300)
    warnings.simplefilter("ignore", nptf.FitWarning)
    empty = skies.few_bright_sources()
    table = np.array([ranks(empty, seed) for seed in range(parser.parse_args().skies)])
    for name, own in zip(("scanned", "corrected"), table.T, strict=True):
        scores = -ndtri(np.clip(own, 1e-3, 1 - 1e-3))
        narrow, wide = (np.mean(np.abs(own - 0.5) < half) for half in (0.34, 0.475))
        error = scores.std() / np.sqrt(own.size)
        print(f"{name}: bias {scores.mean():+.2f} ± {error:.2f} σ, {narrow:.0%} and {wide:.0%}")


if __name__ == "__main__":
    main()
