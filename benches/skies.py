"""Small skies with a flat background and one population, on which coverage is measured."""

import functools
from collections.abc import Callable

import numpy as np

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, masks, psf

SIGMA = 0.1812
FERMI = (0.748988, (0.1121275, 0.1872819), (7.823632, 3.618837))
"""The double King PSF at 2 GeV."""
NAMES = ("σ / pixel = 0.8", "σ / pixel = 1.6", "King, faint", "HEALPix, double King")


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


@functools.cache
def empty_fit(name: str) -> nptf.Likelihood:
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
