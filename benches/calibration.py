"""The table of docs/method.md: how often the errors of `sample`, `fit` and `upper_limit` hold the
truth, with their defaults and without their correction.

The posteriors are of skies from the prior. The best fits are of skies at one truth, which is far
from every bound.
"""

import argparse
import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.special import ndtri

import nptf_rs as nptf
import skies
from nptf_rs import ExpectedCounts, Uniform

TRUTH = {"smooth.norm": 2.0, "sources.break_1": 30.0, "sources.spectral_index": 1.9}
# The sources' photons, in a pixel of 0.458°.
_SOURCE_COUNTS = 3.0


def span(values: Any, form: str) -> str:
    low, high = format(np.min(values), form), format(np.max(values), form)
    return low if low == high else f"{low}–{high}"


def one_posterior(name: str, seed: int) -> tuple[list[Any], bool, bool]:
    """The truth's ranks before and after, and the two verdicts."""
    empty, rng = skies.empty_fit(name), np.random.default_rng(seed)
    theta = empty.prior_transform(rng.random(empty.ndim))
    likelihood = empty.with_counts(nptf.simulate(empty, theta, seed=rng, only_fitted=True))
    posterior = nptf.sample(likelihood, seed=seed, progress=False)
    ranks = [np.mean(each.theta < theta, axis=0) for each in (posterior.uncorrected, posterior)]
    return ranks, posterior.is_trusted, posterior.background.passed


def posteriors(name: str, seeds: range) -> list[str]:
    """The bias is the mean normal score of the truth's rank. Skewness leaves that at 0."""
    ranks, trusted, passed = map(np.array, zip(*each_sky(one_posterior, name, seeds), strict=True))
    narrow, wide = (100 * np.mean(np.abs(ranks - 0.5) < half, axis=0) for half in (0.34, 0.475))
    bias = ndtri(np.clip(ranks[:, 1], 1e-3, 1 - 1e-3)).mean(axis=0)
    print(f"{name}: {trusted.sum()} scans are trusted, and {passed.sum()} backgrounds pass")
    covers = f"{span(narrow[0], '.0f')} → {span(narrow[1], '.0f')}"
    return [covers, span(wide[1], ".0f"), f"{np.abs(bias).max():.2f}"]


@functools.cache
def with_wide_bounds(name: str) -> tuple[Any, dict[str, float]]:
    """A fit of the smooth norm and the sources' counts, break and spectrum, and its truth."""

    def widened(one: nptf.Likelihood) -> nptf.Likelihood:
        smooth, sources = one.model["smooth"], one.model["sources"]
        norm, breaks = ExpectedCounts(Uniform(0, 1e4)), [Uniform(1, 100)]
        parts = {
            "smooth": dataclasses.replace(smooth, norm=Uniform(0, 10)),
            "sources": nptf.PointSources(
                sources.template, norm, [5, 0], breaks, spectrum=sources.spectrum
            ),
        }
        return one.with_model(nptf.Model(dict(one.model) | parts))

    empty = skies.empty_fit(name)
    if name in skies.BANDS:
        bins = {band: widened(one) for band, one in empty.bins.items()}
        fit: Any = nptf.JointLikelihood(bins, "all", same_sources=True, threads=1)
    else:
        fit = widened(empty)
    sky = next(iter(fit.maps.values())).sky
    counts = _SOURCE_COUNTS * sky.n_pixels * sky.pixel_area / np.radians(0.458) ** 2
    return fit, {key: TRUTH.get(key, counts) for key in fit.parameter_names}


def one_fit(name: str, seed: int) -> list[list[float]]:
    """The pulls, and whether the limit on the sources' counts holds, before and after."""
    empty, values = with_wide_bounds(name)
    best = nptf.fit(empty.with_counts(nptf.simulate(empty, values, seed=seed, only_fitted=True)))
    return [
        [
            *(each.theta - empty.to_theta(values)) / np.sqrt(np.diag(each.covariance)),
            nptf.upper_limit(each, "sources.counts") > values["sources.counts"],
        ]
        for each in (best.uncorrected, best)
    ]


def best_fits(name: str, seeds: range) -> list[str]:
    """A parameter at a bound has no error, and counts as missed."""
    rows = np.array(each_sky(one_fit, name, seeds))
    pulls, limits = np.abs(rows[..., :-1]), 100 * rows[..., -1].mean(axis=0)
    narrow, wide = (100 * np.mean(pulls < ndtri(level), axis=0) for level in (0.84, 0.975))
    covers = f"{span(narrow[0], '.0f')} → {span(narrow[1], '.0f')}"
    return [covers, span(wide[1], ".0f"), f"{limits[0]:.0f} → {limits[1]:.0f}"]


def each_sky(work: Any, name: str, seeds: range) -> list[Any]:
    return skies.in_processes(functools.partial(work, name), seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(skies.NAMES)))
    parser.add_argument("--only", choices=["posteriors", "best_fits"])
    parser.add_argument("--skies", type=int, default=150)
    given = parser.parse_args()
    parts = [part for part in (posteriors, best_fits) if given.only in (None, part.__name__)]
    for case in given.cases:
        name, seeds = skies.NAMES[case], range(given.skies * case, given.skies * (case + 1))
        print(
            f"| {name} | {' | '.join(c for part in parts for c in part(name, seeds))} |", flush=True
        )


if __name__ == "__main__":
    main()
