"""The table of docs/exact.md: how often an exact fit's intervals hold the truth, on small skies
from the prior where the quick fit is at its weakest."""

import argparse
import functools
import time
from typing import Any

import numpy as np
import polars as pl

import nptf_rs as nptf
import skies
from calibration import span
from nptf_rs import ExpectedCounts, LogUniform, PointSources, Poissonian, Uniform, laws, psf, shapes

SIZE = 0.1


def on_image(side: int, sigma: float, rim: int = 0, **parts: Any) -> nptf.Likelihood:
    """`sigma` and the masked `rim` are in pixels."""
    mask = np.pad(np.zeros((side - 2 * rim,) * 2, dtype=bool), rim, constant_values=True)
    sky = nptf.Sky(0.0 * mask, 1e10, mask, pixel_area=np.radians(SIZE) ** 2)
    beam = psf.gaussian(sigma * SIZE, pixel_size=SIZE)
    return nptf.Likelihood(sky, nptf.Model(parts), beam, threads=1)


def counts(low: float, high: float) -> ExpectedCounts:
    return ExpectedCounts(Uniform(low, high))


def few_bright() -> nptf.Likelihood:
    flat = np.ones((24, 24))
    sources = PointSources(flat, counts(0, 1000), [3, 0.5], [LogUniform(30, 200)])
    return on_image(24, 0.8, 2, smooth=Poissonian(flat, Uniform(0.1, 1)), sources=sources)


def many_faint() -> nptf.Likelihood:
    flat = np.ones((20, 20))
    sources = PointSources(flat, counts(300, 1000), [5, 1.5], [Uniform(2, 6)])
    return on_image(20, 0.5, 1, smooth=Poissonian(flat, Uniform(0.5, 2)), sources=sources)


def cusp_at_an_edge() -> nptf.Likelihood:
    rows, columns = np.indices((16, 16))
    cusp = 1 / ((rows - 7.5) ** 2 + (columns - 0.5) ** 2 + 0.3)
    sources = PointSources(cusp, counts(50, 400), [5, 0], [Uniform(4, 15)])
    return on_image(16, 0.8, 1, smooth=Poissonian(1 + 0 * cusp, Uniform(0.5, 2)), sources=sources)


def unequal_psfs() -> nptf.JointLikelihood:
    flat, bins = np.ones((14, 14)), {}
    for sigma, band in ((1.2, (1, 3)), (0.3, (3, 20))):
        spectrum = functools.partial(nptf.PowerLawSpectrum, band=band, reference=(1, 20))
        bins[f"from_{band[0]}"] = on_image(
            14,
            sigma,
            1,
            smooth=Poissonian(flat, Uniform(0.5, 2), spectrum=spectrum(2.4)),
            hard=PointSources(
                flat, counts(20, 150), [5, 0], [12], spectrum=spectrum(Uniform(1.2, 2))
            ),
            soft=PointSources(flat, counts(20, 150), [5, 0], [12], spectrum=spectrum(2.8)),
        )
    return nptf.JointLikelihood(bins, "all", same_sources=True, threads=1)


def luminosity_function() -> nptf.Likelihood:
    """A halo's sources, at their distances."""
    sky = nptf.Sky(np.zeros(12 * 32**2), 1e10, nptf.masks.outside_ring(32, inner=3, outer=16))
    law = laws.Luminosity(laws.LogNormal(LogUniform(2e34, 6e34), 0.25), 200)
    parts = nptf.Model(
        smooth=Poissonian(np.ones(sky.mask.size), Uniform(0.5, 2)),
        sources=PointSources(shapes.NFWSquared(1.2), counts(100, 600), law=law),
    )
    return nptf.Likelihood(sky, parts, psf.gaussian(1.0, nside=32), threads=1)


def short_field() -> nptf.Likelihood:
    flat = np.ones((10, 10))
    gas = shapes.GaussianField(flat, Uniform(0.1, 0.3), Uniform(1.5 * SIZE, 3 * SIZE))
    sources = PointSources(flat, counts(50, 250), [5, 0], [20])
    return on_image(10, 0.7, gas=Poissonian(gas, Uniform(3, 6)), sources=sources)


CASES = {
    "A few bright sources": few_bright,
    "Many faint sources": many_faint,
    "A cusp at an edge": cusp_at_an_edge,
    "Unequal PSFs, two spectra": unequal_psfs,
    "A luminosity function": luminosity_function,
    "A field as short as a source": short_field,
}


def some_skies(name: str, count: int, seed: int) -> pl.DataFrame:
    """The scan has only to find the posterior."""
    empty = CASES[name]()
    light: dict[str, Any] = {"effective_samples": 40, "sampler_options": {"tune": 40}}
    options = light if empty.space.fields else {"refine": False, "live_points": 30}
    result = nptf.checks.ensemble(
        empty, skies=count, exact=True, seed=seed, progress=False, **options
    )
    return result.table.filter(pl.col("name").is_in(empty.parameter_names))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(CASES)))
    parser.add_argument("--skies", type=int, default=200)
    given, parts = parser.parse_args(), 2
    for case in given.cases:
        name, start = list(CASES)[case], time.perf_counter()
        work = functools.partial(some_skies, name, given.skies // parts)
        table = pl.concat(skies.in_processes(work, range(parts * case, parts * (case + 1))))
        covers = [
            span(
                100
                * table.group_by("name")
                .agg(((pl.col(key) - 0.5).abs() < half).mean())[key]
                .to_numpy(),
                ".0f",
            )
            for key in ("rank", "corrected_rank")
            for half in (0.34, 0.475)
        ]
        trusted, seconds = table["trusted"].mean(), time.perf_counter() - start
        print(
            f"| {name} | {' | '.join(covers)} | {trusted:.0%} trusted, {seconds:.0f} s", flush=True
        )


if __name__ == "__main__":
    main()
