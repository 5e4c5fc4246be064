"""The table of docs/method.md: how often errors hold the truth, before and after `correct`.

The posteriors are of skies from the prior. The best fits are of skies at one truth, which is far
from every bound.
"""

import argparse
import dataclasses
import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri

import nptf_rs as nptf
import skies
from nptf_rs import ExpectedCounts, Uniform

TRUTH = {"smooth.norm": 2.0, "sources.break_1": 30.0, "sources.spectral_index": 1.9}
# The sources' photons, in a pixel of 0.458°.
_SOURCE_COUNTS = 3.0
# The noise of each correction averages out over the skies.
_SKIES_FOR_A_FIT = 60


def span(values: Any, form: str) -> str:
    low, high = format(np.min(values), form), format(np.max(values), form)
    return low if low == high else f"{low} to {high}"


def posteriors(case: int, count: int, out: Path) -> list[str]:
    """The bias is the mean normal score of the truth's rank. Skewness leaves that at 0."""
    likelihood = skies.empty_fit(skies.NAMES[case])
    result = nptf.checks.ensemble(likelihood, skies=count, seed=case, out=out, progress=False)
    ranks = result.table.filter(pl.col("name").is_in(likelihood.parameter_names))
    cells = []
    for key in ("rank", "corrected_rank"):
        table = ranks[key].to_numpy().reshape(-1, likelihood.ndim)
        narrow, wide = (100 * np.mean(np.abs(table - 0.5) < half, axis=0) for half in (0.34, 0.475))
        bias = -ndtri(np.clip(table, 1e-3, 1 - 1e-3)).mean(axis=0)
        cells += [f"{narrow.mean():.0f} ({span(narrow, '.0f')})"]
    pulls = result.summary()["corrected_pull"][: likelihood.ndim].to_numpy()
    print(f"{skies.NAMES[case]}: (median - truth) / σ has the means {pulls.round(2)}")
    return [*cells, span(wide, ".0f"), f"{np.abs(bias).max():.2f}"]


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
    likelihood = empty.with_counts(nptf.simulate(empty, values, seed=seed, only_fitted=True))
    best = nptf.fit(likelihood, starts=2, initial=values)
    return [
        [
            *(each.theta - empty.to_theta(values)) / np.sqrt(np.diag(each.covariance)),
            nptf.upper_limit(each, "sources.counts") > values["sources.counts"],
        ]
        for each in (best, nptf.correct(best, seed=seed, skies=_SKIES_FOR_A_FIT))
    ]


def best_fits(case: int, count: int, _: Path) -> list[str]:
    name = skies.NAMES[case]
    rows = np.array([one_fit(name, count * case + number) for number in range(count)])
    pulls, covers = rows[..., :-1], 100 * rows[..., -1].mean(axis=0)
    inside = pulls[~np.isnan(pulls).any(axis=(1, 2))]
    means, spreads = inside.mean(axis=0), inside.std(axis=0)
    print(f"{name}: the pulls have the means {means.round(2)} and spreads {spreads.round(2)}")
    print(f"{count - len(inside)} fits are left out of those, for a parameter at a bound")
    limits = f"{covers[0]:.0f} → {covers[1]:.0f}"
    return [*(span(each, ".2f") for each in spreads), f"{np.abs(means[1]).max():.2f}", limits]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(skies.NAMES)))
    parser.add_argument("--only", choices=["posteriors", "best_fits"])
    parser.add_argument("--skies", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    for case in given.cases:
        parts = [part for part in (posteriors, best_fits) if given.only in (None, part.__name__)]
        cells = [cell for part in parts for cell in part(case, given.skies, given.out / str(case))]
        print(f"| {skies.NAMES[case]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
