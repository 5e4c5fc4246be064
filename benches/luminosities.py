"""What a luminosity function costs on the inner Galaxy, and whether its parameters come back."""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs import ExpectedCounts, LogUniform, Uniform, laws, shapes
from timing import ratio, timer

PER_ERG = 60.0


def costs() -> None:
    """The excess follows the halo, with a log-normal law of luminosities or of counts."""
    whole = workloads.inner_galaxy().with_threads(1)
    known = workloads.reference("inner_galaxy")["points"][0]["values"]
    width, pairs = Uniform(0.3, 1.2), []
    for law, median in (
        (laws.Luminosity(laws.LogNormal(LogUniform(1e31, 1e35), width), PER_ERG), 8.8e33),
        (laws.LogNormal(LogUniform(0.006, 60), width), 5.3),
    ):
        halo = shapes.NFWSquared(Uniform(0.2, 2))
        excess = nptf.PointSources(halo, whole.model["excess"].norm, law=law)
        fit = whole.with_model(nptf.Model(dict(whole.model) | {"excess": excess}))
        values = known | {"excess.median": median, "excess.width": 0.62, "excess.gamma": 1.2}
        pairs.append(
            (fit, fit.to_theta({k: values[k] for k in fit.space.coordinates.physical_names}))
        )
    print(f"{len(pairs[0][0].maps[''].layers['excess'].weights)} layers")
    for words, method in (("a value", "__call__"), ("with its gradient", "value_and_gradient")):
        timers = (timer(functools.partial(getattr(fit, method), theta), 20) for fit, theta in pairs)
        print(f"{words}: {ratio(*timers)[0]:.2f} times the law in counts")


@functools.cache
def small_halo() -> nptf.Likelihood:
    """From 1° to 8° from the center at nside 64, under a Gaussian PSF of 0.4°."""
    mask = nptf.masks.outside_ring(64, inner=1, outer=8)
    law = laws.Luminosity(laws.LogNormal(LogUniform(5e33, 5e34), Uniform(0.3, 0.7)), PER_ERG)
    sources = nptf.PointSources(
        shapes.NFWSquared(1.2), ExpectedCounts(Uniform(2000, 6000)), law=law
    )
    smooth = nptf.Poissonian(np.ones(mask.size), Uniform(1, 4))
    sky = nptf.Sky(np.zeros(mask.size), 9e10, mask)
    model = nptf.Model(smooth=smooth, pulsars=sources)
    return nptf.Likelihood(sky, model, nptf.psf.gaussian(0.4, nside=64), threads=1)


def coverage(count: int, out: Path) -> None:
    """Of skies from the prior."""
    result = nptf.checks.ensemble(small_halo(), skies=count, out=out, progress=False)
    print(f"{result}, {result.failed} left out")
    for row in result.summary().head(small_halo().ndim).iter_rows(named=True):
        cells = (
            f"{100 * row[f'coverage_{level}']:.0f} → {100 * row[f'corrected_coverage_{level}']:.0f}"
            for level in (68, 95)
        )
        print(f"| {row['name']} | {row['corrected_pull']:+.2f} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["costs", "coverage"])
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("runs/luminosities"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    if given.only != "coverage":
        costs()
    if given.only != "costs":
        coverage(given.skies, given.out)


if __name__ == "__main__":
    main()
