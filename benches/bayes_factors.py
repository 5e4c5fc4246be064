"""How often chance gives a large Bayes factor for sources that are not there.

The skies come from the simpler model's prior. If its likelihood is exact, a factor of B or more
arises at most once in B. For the product over pixels, each evidence is the mean of L over
quasi-random points of the prior. The last row is of two scans and `compare`, with its defaults.
"""

import argparse
import functools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import qmc

import nptf_rs as nptf
import skies
from nptf_rs import ExpectedCounts, Uniform

FACTORS = (3, 10, 30, 100)
SIDE, RIM = 24, 4


def models(has_sources: bool, sigma: float) -> list[nptf.Likelihood]:
    """The simpler one, and that with sources in a patch. `sigma` is in pixels."""
    mask = np.pad(np.zeros((SIDE, SIDE), dtype=bool), RIM, constant_values=True)
    flat, size = np.ones(mask.shape), skies.SIGMA / (sigma or 1)
    patch = np.exp(-np.sum((np.indices(mask.shape) - (SIDE - 1) / 2 - RIM) ** 2, axis=0) / 50)
    sky = nptf.Sky(0 * flat, 1e10, mask, pixel_area=np.radians(size) ** 2)
    parts = {"smooth": nptf.Poissonian(flat, Uniform(1.5, 2.5))}
    simpler = parts | ({"even": sources(flat, 400, 1200)} if has_sources else {})
    beam = nptf.psf.gaussian(skies.SIGMA, pixel_size=size) if sigma else None
    return [
        nptf.Likelihood(sky, nptf.Model(each), beam, threads=1)
        for each in (simpler, simpler | {"patch": sources(patch, 0, 600)})
    ]


def sources(shape: np.ndarray, low: float, high: float) -> nptf.PointSources:
    return nptf.PointSources(shape, ExpectedCounts(Uniform(low, high)), [5, 0], [30])


def log_factors(has_sources: bool, sigma: float, count: int) -> np.ndarray:
    fits, rng = models(has_sources, sigma), np.random.default_rng(0)
    points = [
        fit.prior_transform(qmc.Sobol(fit.ndim, seed=rng).random(2 ** (5 + 2 * fit.ndim)))
        for fit in fits
    ]

    def one(seed: int) -> float:
        truth = fits[0].prior_transform(rng.random(fits[0].ndim))
        counts = nptf.simulate(fits[0], truth, seed=seed, only_fitted=True)
        simpler, richer = (
            logsumexp(fit.with_counts(counts)(own)) - np.log(len(own))
            for fit, own in zip(fits, points, strict=True)
        )
        return richer - simpler

    return np.array([one(seed) for seed in range(count)])


@functools.cache
def _widest() -> list[nptf.Likelihood]:
    return models(True, 1.6)


def compared(seed: int) -> tuple[float, bool]:
    """The default ln B on one sky, and whether its chains settled."""
    fits, rng = _widest(), np.random.default_rng([1, seed])
    truth = fits[0].prior_transform(rng.random(fits[0].ndim))
    counts = nptf.simulate(fits[0], truth, seed=rng, only_fitted=True)
    # The scans have only to find the posteriors.
    light = {"correct": False, "background_test": False, "refine": False, "live_points": 25}
    runs = [
        nptf.sample(fit.with_counts(counts), seed=seed, progress=False, **light) for fit in fits
    ]
    row = nptf.compare(*runs, progress=False).row(1, named=True)
    return row["log_bayes_factor"], row["note"] is None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=1000)
    parser.add_argument("--only-compare", action="store_true")
    given = parser.parse_args()
    count = given.skies
    print("| the simpler model | σ / pixel |", " | ".join(f"B ≥ {b}" for b in FACTORS), "|")
    print("| --- " * (2 + len(FACTORS)) + "|")
    print("| the bound | |", " | ".join(f"{count / b:.0f}" for b in FACTORS), "|")

    def show(name: str, sigma: float, logs: np.ndarray) -> None:
        cells = " | ".join(str(np.sum(logs >= np.log(b))) for b in FACTORS)
        print(f"| {name} | {sigma or 'no PSF'} | {cells} |", flush=True)

    rows = () if given.only_compare else ((False, 0.8), (True, 0), (True, 0.8), (True, 1.6))
    for has_sources, sigma in rows:
        show(
            "with sources" if has_sources else "smooth",
            sigma,
            log_factors(has_sources, sigma, count),
        )
    logs, settled = np.transpose(skies.in_processes(compared, range(count)))
    show("with sources, by compare", 1.6, logs)
    print(
        f"{settled.sum():.0f} of its factors settled, and their mean is {np.exp(logs).mean():.2f}"
    )


if __name__ == "__main__":
    main()
