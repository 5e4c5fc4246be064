"""Small skies with a flat background and one population, on which coverage is measured."""

import functools
import itertools
import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import nptf_rs as nptf
from nptf_rs import ExpectedCounts, LogUniform, Uniform, masks, psf

SIGMA = 0.1812
FERMI = (0.748988, (0.1121275, 0.1872819), (7.823632, 3.618837))
"""The double King PSF at 2 GeV."""
BANDS = {
    "Three bands, no PSF": (None, 1),
    "Three bands, one spectrum": ((0.44, 0.21, 0.07), 1),
    "Three bands, two spectra": ((0.2, 0.15, 0.115), 2),
}
"""The σ of each band's King PSF, and the number of spectra."""
UNEVEN = ("A cusp", "Sources at an edge")
NAMES = (
    "σ / pixel = 0.8",
    "σ / pixel = 1.6",
    "King, faint",
    "HEALPix, double King",
    *BANDS,
    *UNEVEN,
)


def model(smooth: Uniform, shape: np.ndarray, area: float = 1.0) -> nptf.Model:
    """`area` is that of a pixel, over that of one at nside 128."""
    sources = nptf.PointSources(
        shape * area, LogUniform(2e-3, 5e-2), [Uniform(2.5, 6), 0], [Uniform(5, 25)]
    )
    return nptf.Model(smooth=nptf.Poissonian(np.full(shape.shape, area), smooth), sources=sources)


def on_grid(side: int, make_psf: Callable[..., nptf.PSF], smooth: Uniform) -> nptf.Likelihood:
    """A square 9° wide."""
    size = 9 / side
    sky = nptf.Sky(np.zeros((side, side)), 6.6e10, pixel_area=np.radians(size) ** 2)
    beam = make_psf(pixel_size=size)
    parts = model(smooth, np.ones((side, side)), (size / 0.458) ** 2)
    return nptf.Likelihood(sky, parts, beam, threads=1)


def uneven(name: str, side: int = 32) -> nptf.Likelihood:
    """Sources that crowd toward the center as 1 / r², or along one edge, under a PSF of one pixel.
    There are as many as in an even population."""
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    shape = 1 / (rows**2 + columns**2 + 0.1) if name == "A cusp" else np.exp(-columns / 2)
    sky = nptf.Sky(0 * shape, 6.6e10, pixel_area=np.radians(0.458) ** 2)
    beam = psf.gaussian(0.458, pixel_size=0.458)
    return nptf.Likelihood(sky, model(Uniform(1, 5), shape / shape.mean()), beam, threads=1)


def in_bands(
    sigmas: tuple[float, ...] | None, spectra: int, side: int = 30
) -> nptf.JointLikelihood:
    """Three bands with pixels of 0.5°, and a rim of 3 more that is masked."""
    flat, bins = np.ones((side + 6, side + 6)), {}
    mask = np.pad(np.zeros((side, side), dtype=bool), 3, constant_values=True)
    sky = nptf.Sky(0 * flat, 1e10, mask, pixel_area=np.radians(0.5) ** 2)
    for place, band in enumerate(itertools.pairwise((1, 2, 4, 20))):
        spectrum = functools.partial(nptf.PowerLawSpectrum, band=band, reference=(1, 20))
        parts = {
            "smooth": nptf.Poissonian(flat, Uniform(1, 4), spectrum=spectrum(2.4)),
            "sources": nptf.PointSources(
                flat,
                LogUniform(1e-3, 1e-2),
                [5, 0],
                [Uniform(8, 25)],
                spectrum=spectrum(Uniform(1.6, 2.8)),
            ),
        }
        if spectra == 2:
            parts["others"] = nptf.PointSources(flat, 1e-3, [5, 0], [12], spectrum=spectrum(2.7))
        beam = sigmas and psf.king(sigmas[place], 2.5, max_radius=5, pixel_size=0.5)
        bins[str(place)] = nptf.Likelihood(sky, nptf.Model(parts), beam)
    return nptf.JointLikelihood(bins, "all", same_sources=True, threads=1)


@functools.cache
def empty_fit(name: str) -> Any:
    if name in BANDS:
        return in_bands(*BANDS[name])
    if name in UNEVEN:
        return uneven(name)
    gaussian = functools.partial(psf.gaussian, SIGMA)
    if name == "HEALPix, double King":
        sky = nptf.Sky(np.zeros(196608), 6.6e10, masks.outside_ring(128, outer=5))
        beam = psf.double_king(*FERMI, max_radius=5, nside=128)
        return nptf.Likelihood(sky, model(Uniform(1, 5), np.ones(196608)), beam, threads=1)
    if name == "King, faint":
        # From 0.05 to 0.5 smooth counts a pixel.
        return on_grid(40, functools.partial(psf.king, SIGMA, 2.5, max_radius=3), Uniform(0.2, 2))
    side = {"σ / pixel = 0.8": 40, "σ / pixel = 1.6": 80}[name]
    return on_grid(side, gaussian, Uniform(1, 5))


def few_bright_sources() -> nptf.Likelihood:
    """128 × 128 pixels of 16″, under a King PSF with long wings. θ begins with the two totals."""
    flat, side = np.ones((128, 128)), 16 / 3600
    parts = nptf.Model(
        b=nptf.Poissonian(flat, ExpectedCounts(Uniform(0, 2e4))),
        s=nptf.PointSources(
            flat,
            ExpectedCounts(Uniform(0, 5000)),
            [Uniform(2.05, 5), Uniform(0, 1.95)],
            [LogUniform(2, 500)],
        ),
    )
    sky = nptf.Sky(0 * flat, 3.2e6, pixel_area=np.radians(side) ** 2)
    return nptf.Likelihood(sky, parts, psf.king(8 / 3600, 1.8, pixel_size=side), threads=1)


@functools.cache
def with_gas(has_field: bool) -> nptf.Likelihood:
    """20 × 20 pixels as large as those of nside 128, with a ridge of gas and even sources."""
    side, size = 20, 0.458
    sky = nptf.Sky(np.zeros((side, side)), 6.6e10, pixel_area=np.radians(size) ** 2)
    gas: Any = np.repeat(0.3 + np.exp(-np.abs(np.linspace(-2, 2, side))), side).reshape(side, side)
    if has_field:
        gas = nptf.shapes.GaussianField(gas, LogUniform(0.02, 0.3), LogUniform(1, 6))
    parts = nptf.Model(
        gas=nptf.Poissonian(gas, ExpectedCounts(Uniform(4000, 8000))),
        sources=nptf.PointSources(
            np.ones((side, side)), ExpectedCounts(Uniform(300, 1500)), [5, 0], [Uniform(10, 40)]
        ),
    )
    return nptf.Likelihood(sky, parts, psf.gaussian(SIGMA, pixel_size=size), threads=1)


def in_processes(work: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """Small scans are mostly Python, so threads do not help them."""
    context = multiprocessing.get_context("spawn")
    ignore = ("ignore", nptf.FitWarning)
    with ProcessPoolExecutor(None, context, warnings.simplefilter, ignore) as pool:
        return list(pool.map(work, *arguments))
