"""The approximation for bands whose PSFs differ. docs/method.md has its equations.

A source is harder in its core than in its wings, but the kernel knows two spectra at most. So a
blend of pixels gets the spectrum of those in which its sources stand out. What each band is then
owed, or has too much, goes to the band's smooth mean, so that every mean stays right.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..model import graph
from ..psf.bands import Blend
from .placed import Placed

# Sources are pooled between these counts. The brightest stand out even in their wings.
_EDGES = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0, 400.0, 3000.0)
_TYPICAL = np.sqrt(np.maximum(_EDGES[:-1], 0.1) * np.array(_EDGES[1:]))
# The wings and the core may each take about this share of a band's smooth mean.
_AFFORDABLE = 0.5

Sources = tuple[Placed, Any, list[Any]]
"""A population, its `numbers` in some pixels, and its brightness in each band."""


def redistribute(
    blend: Blend, populations: Sequence[Sources], means: Sequence[Any], exposures: Sequence[Floats]
) -> tuple[list[list[Any]], list[Any]]:
    """For populations of one spectrum: their new brightnesses, and each band's change of mean."""
    photons, densities = [], []
    for lead, numbers, brightness in populations:
        total = graph.positive(sum(brightness))
        amplitude, columns = lead.at_brightness(total)
        own = graph.stack([lead.law.integral(columns, 1, *e) for e in itertools.pairwise(_EDGES)])
        photons.append(own * (amplitude * graph.total(numbers)))
        densities.append(graph.total(own) * amplitude / total)

    # The mean counts of all the sources, in each band and pixel.
    lights = [
        graph.combine(
            graph.stack([p[2][band] * d for p, d in zip(populations, densities, strict=True)]),
            [own[1] for own in populations],
        )
        * exposure
        for band, exposure in enumerate(exposures)
    ]
    smooth, share = [graph.total(mean) for mean in means], blend.pooled.sum()
    plain = blend.photons.sum(axis=1) / share
    gains = _prominent_gains(blend, sum(photons), sum(smooth) / exposures[0].size)
    tints = [gain - own for gain, own in zip(gains, plain, strict=True)]
    if blend.is_part:
        loads = [
            tint * share * graph.total(light) / (own + 1e-9)
            for tint, light, own in zip(tints, lights, smooth, strict=True)
        ]
        strength = (1 + (functools.reduce(np.maximum, loads, 0.0) / _AFFORDABLE) ** 4) ** -0.25
        tints = [strength * tint for tint in tints]
    brightness = [
        [b * (own + tint) for b, own, tint in zip(population[2], plain, tints, strict=True)]
        for population in populations
    ]
    return brightness, [light * (-share * tint) for light, tint in zip(lights, tints, strict=True)]


def _prominent_gains(blend: Blend, photons: Any, background: Any) -> list[Any]:
    """Each band's photons over the pooled ones, in the rings where the sources stand out."""
    counts = np.outer(blend.fractions, _TYPICAL).ravel()
    by_ring = np.tile(np.arange(_TYPICAL.size), blend.fractions.size)
    # A floor keeps the weights finite where there are no sources.
    weights = (counts / (counts + (background + 1.0))) ** 2 * graph.take(photons + 1e-200, by_ring)
    pooled = graph.dot(weights, np.repeat(blend.pooled, _TYPICAL.size))
    return [graph.dot(weights, np.repeat(band, _TYPICAL.size)) / pooled for band in blend.photons]
