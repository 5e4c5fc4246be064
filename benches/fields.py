"""What a Gaussian field on the gas does: to false sources, to true ones, and to coverage."""

import argparse
import functools
import warnings
from typing import Any

import numpy as np
import polars as pl

import nptf_rs as nptf
import skies
from backgrounds import COUNTS, smooth_fit
from nptf_rs import ExpectedCounts, LogUniform, Model, PointSources, Poissonian, Uniform, shapes

EXCESS, BREAK, ANY_BREAK = 13_000, 10, Uniform(3, 30)


def _sources(counts: Any, position: Any) -> PointSources:
    halo = nptf.templates.nfw_squared(128, gamma=1.2)
    return PointSources(halo, ExpectedCounts(counts), [5, 0], [position])


@functools.cache
def _fit(diffuse: str, has_field: bool, position: Any = None) -> nptf.Likelihood:
    """With the `position` of their break, it has sources."""
    smooth = smooth_fit(diffuse).with_threads(1)
    parts = dict(smooth.model)
    if has_field:
        gas = shapes.GaussianField(parts["gas"].template, LogUniform(0.01, 0.5), LogUniform(1, 20))
        parts["gas"] = Poissonian(gas, parts["gas"].norm)
    if position:
        parts["sources"] = _sources(Uniform(0, 3e4), position)
    return smooth.with_model(Model(parts))


def _sky(as_sources: bool, seed: int) -> Any:
    right = _fit("O", False, BREAK if as_sources else None)
    truth = {f"{name}.counts": value for name, value in COUNTS.items()}
    if as_sources:
        truth |= {"glow.counts": 0, "sources.counts": EXCESS}
    return nptf.simulate(right, truth, seed=[seed, 3], only_fitted=True)


def _statistics(diffuse: str, seed: int) -> list[list[float]]:
    """Without a field and with one, for each kind of break."""
    counts, rows = _sky(False, seed), []
    for has_field in (False, True):
        null, *others = (
            nptf.fit(_fit(diffuse, has_field, position).with_counts(counts), correct=False)
            for position in (None, BREAK, ANY_BREAK)
        )
        rows.append([nptf.test_statistic(null, other) for other in others])
    return rows


def _counts(diffuse: str, seed: int) -> list[float]:
    fits = (_fit(diffuse, has, ANY_BREAK).with_counts(_sky(True, seed)) for has in (False, True))
    return [nptf.fit(each, correct=False).values["sources.counts"] for each in fits]


def false_sources(count: int) -> None:
    print("| fitted with | break | TS without a field | under 4 | TS with a field | under 4 |")
    for diffuse in "AF":
        tables = np.transpose(skies.in_processes(_statistics, diffuse * count, range(count)))
        for words, columns in zip(("fixed", "floating"), tables, strict=True):
            cells = (
                f"{ts.min():.1f} to {ts.max():.1f} | {np.sum(ts < 4)} of {count}" for ts in columns
            )
            print(f"| Model {diffuse} | {words} | {' | '.join(cells)} |", flush=True)


def true_sources(count: int) -> None:
    print("| fitted with | sources' counts without a field | with a field | ratio |")
    for diffuse in "OAF":
        columns = np.transpose(skies.in_processes(_counts, diffuse * count, range(count)))
        cells = [f"{own.mean():,.0f} ± {own.std(ddof=1) / count**0.5:,.0f}" for own in columns]
        ratio = columns[1].mean() / columns[0].mean()
        print(f"| Model {diffuse} | {' | '.join(cells)} | {ratio:.3f} |", flush=True)


def _ensemble(seed: int, count: int) -> pl.DataFrame:
    options = {"skies": count, "effective_samples": 150, "progress": False}
    return nptf.checks.ensemble(skies.with_gas(True), seed=seed, **options).table


def coverage(count: int) -> None:
    table = pl.concat(skies.in_processes(_ensemble, range(10), [count // 10] * 10))
    summary = nptf.checks.Ensemble(table, 0).summary()
    with pl.Config(tbl_rows=-1, float_precision=2):
        print(summary.select("name", pl.col("^.*(pull|coverage).*$")))
    print(f"{table['trusted'].mean():.0%} of the scans were trusted.")


def main() -> None:
    studies = {
        "false": (false_sources, 20),
        "true": (true_sources, 20),
        "coverage": (coverage, 100),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(studies))
    parser.add_argument("--skies", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    for name, (study, usual) in studies.items():
        if given.only in (None, name):
            study(given.skies or usual)


if __name__ == "__main__":
    main()
