"""The figures of docs/candidates.md that come from simulated skies: whether candidates are real as
often as they say, whether their errors cover, and whether a PSF's scale comes back."""

import argparse
import functools
from typing import Any

import numpy as np
import polars as pl

import nptf_rs as nptf
import skies
from exact_calibration import counts, on_image
from nptf_rs import PointSources, Poissonian, Uniform, laws

SIDE, SIGMA, LAW = 30, 0.9, laws.BrokenPowerLaw([2.6, 0], [8], highest=300)
COUNTS = {"sparse": (50, 400), "crowded": (1200, 2000)}
# The scan has only to find the posterior.
LIGHT = {"refine": False, "live_points": 30, "background_test": False, "progress": False}


def image_of(sources: np.ndarray, side: int, sigma: float) -> np.ndarray:
    """The mean counts from rows of column, row and counts, through a Gaussian."""
    from scipy.special import ndtr

    edges = np.arange(side + 1) - 0.5
    across, up = (np.diff(ndtr((edges - sources[:, [axis]]) / sigma)) for axis in (0, 1))
    return (up * sources[:, [2]]).T @ across


def drawn_sources(total: float, rng: np.random.Generator) -> np.ndarray:
    """From `LAW`, without the package's own simulator."""
    fluxes = np.linspace(0, 300, 60_001)[1:]
    density = np.minimum(1, (fluxes / 8) ** -2.6)
    count = rng.poisson(total * density.sum() / (density @ fluxes))
    places = rng.uniform(-0.5, SIDE - 0.5, (count, 2))
    return np.column_stack([places, rng.choice(fluxes, count, p=density / density.sum())])


def judged(table: pl.DataFrame, sources: np.ndarray) -> pl.DataFrame:
    """With the `offset` and the `true_counts` of the brightest source that each one claims."""
    sources = sources[sources[:, 2] >= (table["min_counts"].max() or np.inf)]
    gaps = np.linalg.norm(table.select("lon", "lat").to_numpy()[:, None] - sources[:, :2], axis=2)
    is_claimed = (gaps == gaps.min(axis=0, initial=np.inf)) & (
        gaps < table["radius"].to_numpy()[:, None]
    )
    found = [
        max(zip(sources[own, 2], gap[own], strict=True), default=(None, None))
        for own, gap in zip(is_claimed, gaps, strict=True)
    ]
    schema = dict.fromkeys(("true_counts", "offset"), pl.Float64)
    return table.hstack(pl.DataFrame(found, schema, orient="row"))


def one_sky(kind: str, seed: int) -> pl.DataFrame:
    rng, flat = np.random.default_rng([len(kind), seed]), np.ones((SIDE, SIDE))
    stars = PointSources(flat, counts(*COUNTS[kind]), law=LAW)
    empty = on_image(SIDE, SIGMA, smooth=Poissonian(flat, Uniform(0.2, 1)), stars=stars)
    norm, total = empty.prior_transform(rng.random(2))
    sources = drawn_sources(total, rng)
    likelihood = empty.with_counts(rng.poisson(norm + image_of(sources, SIDE, SIGMA)))
    posterior = nptf.sample(likelihood, exact=True, seed=seed, effective_samples=400, **LIGHT)
    return judged(posterior.candidates(min_counts=6), sources)


def reliability(table: pl.DataFrame) -> pl.DataFrame:
    """By fifth of probability: how many are real, how many should be, and the binomial error."""
    chance = pl.col("probability")
    return (
        table.group_by(fifth=(5 * chance).floor().clip(0, 4))
        .agg(
            candidates=pl.len(),
            real=pl.col("offset").count(),
            expected=chance.sum(),
            error=(chance * (1 - chance)).sum().sqrt(),
        )
        .sort("fifth")
    )


def coverage(table: pl.DataFrame) -> tuple[int, float, float]:
    """The number of real candidates, and the shares whose errors hold their position and flux."""
    real = table.drop_nulls("offset")
    flux = real["true_counts"] * real["flux"] / real["counts"]
    covers = (
        real["offset"] < real["position_error"],
        flux.is_between(real["flux_low"], real["flux_high"]),
    )
    return real.height, *(own.mean() for own in covers)


def narrow_psf_fit(seed: int, scale: Any = None) -> nptf.Likelihood:
    """A source of 10,000 photons among others, with a PSF that is 30% too narrow."""
    rng, flat = np.random.default_rng([3, seed]), np.ones((SIDE, SIDE))
    sources = np.vstack([drawn_sources(300, rng), [*rng.uniform(10, 20, 2), 1e4]])
    stars = PointSources(flat, nptf.LogUniform(1e-5, 0.1), [Uniform(1.5, 3), 0], [8])
    empty = on_image(SIDE, 0.7 * SIGMA, smooth=Poissonian(flat, Uniform(0.2, 1)), stars=stars)
    sky = empty.sky.with_counts(rng.poisson(0.5 + image_of(sources, SIDE, SIGMA)))
    return nptf.Likelihood(sky, empty.model, empty.psf.scaled(scale or 1), threads=1)


def fitted_scale(seed: int) -> tuple[float, float, bool, int]:
    """Its mean and error, the trust in it, and the likely candidates over 1,000 counts."""
    posterior = nptf.sample(
        narrow_psf_fit(seed, Uniform(0.5, 2)), seed=seed, effective_samples=400, **LIGHT
    )
    scale, bright = posterior.samples["psf.scale"], posterior.candidates(1000, min_probability=0.5)
    return scale.mean(), scale.std(), posterior.is_trusted, bright.height


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*COUNTS, "scale"])
    parser.add_argument("--skies", type=int, default=100)
    given = parser.parse_args()
    for kind in given.cases:
        if kind == "scale":
            means, errors, trusted, bright = np.transpose(
                skies.in_processes(fitted_scale, range(given.skies // 5))
            )
            pulls = (means - 1 / 0.7) / errors
            print(f"The scale is {means.mean():.4f} for {1 / 0.7:.4f}, each ± {errors.mean():.4f}")
            print(f"Its pulls are {pulls.mean():.2f} ± {pulls.std():.2f}, over {pulls.size} skies")
            print(
                f"{trusted.sum():.0f} are trusted, and {np.sum(bright == 1)} have one bright source"
            )
            continue
        table = pl.concat(skies.in_processes(functools.partial(one_sky, kind), range(given.skies)))
        print(kind, reliability(table))
        print(
            "Of {} real ones, the errors cover {:.1%} in position and {:.1%} in flux".format(
                *coverage(table)
            )
        )


if __name__ == "__main__":
    main()
