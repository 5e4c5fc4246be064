"""The approximation for bands whose PSFs differ. docs/method.md has its equations.

A source is harder in its core than in its wings, but the kernel knows two spectra at most. So a
blend of pixels gets the spectrum of those in which its sources stand out. What each band is then
owed, or has too much, goes to the band's smooth mean, so that every mean stays right.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments.values import Floats
from ..model import graph
from ..psf.bands import Blend
from .map_component import MapComponent

# Sources are pooled between these counts. The brightest stand out even in their wings.
_EDGES = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0, 400.0, 3000.0)
_TYPICAL = np.sqrt(np.maximum(_EDGES[:-1], 0.1) * np.array(_EDGES[1:]))
# The wings and the core may each take about this share of a band's smooth mean.
_AFFORDABLE = 0.5


class Sources(NamedTuple):
    """A population in some pixels."""

    lead: MapComponent
    numbers: Any
    """As the kernel has them."""
    by_band: list[Any]
    """Its numbers through each band's own PSF. It is empty if shapes are not smoothed."""
    brightness: list[Any]
    """In each band."""


def redistribute(
    blend: Blend, populations: Sequence[Sources], means: Sequence[Any], exposures: Sequence[Floats]
) -> tuple[list[list[Any]], list[Any]]:
    """For populations of one spectrum: their new brightnesses, and each band's change of mean."""
    photons, densities = [], []
    for lead, numbers, _, brightness in populations:
        total = graph.positive(sum(brightness))
        amplitude, columns = lead.at_brightness(total)
        own = graph.stack([lead.law.integral(columns, 1, *e) for e in itertools.pairwise(_EDGES)])
        photons.append(own * (amplitude * graph.total(numbers)))
        densities.append(graph.total(own) * amplitude / total)

    def light(band: int, numbers: list[Any]) -> Any:
        """The mean counts of all the sources, in each pixel."""
        weights = [p.brightness[band] * d for p, d in zip(populations, densities, strict=True)]
        return graph.combine(graph.stack(weights), numbers) * exposures[band]

    bands = range(len(exposures))
    lights = [light(band, [own.numbers for own in populations]) for band in bands]
    smooth, share = [graph.total(mean) for mean in means], blend.pooled.sum()
    plain = blend.photons.sum(axis=1) / share
    gains = _prominent_gains(blend, sum(photons), sum(smooth) / exposures[0].size)
    tints = [gain - own for gain, own in zip(gains, plain, strict=True)]
    if blend.is_part:
        loads = [
            tint * share * graph.total(each) / (own + 1e-9)
            for tint, each, own in zip(tints, lights, smooth, strict=True)
        ]
        strength = (1 + (functools.reduce(np.maximum, loads, 0.0) / _AFFORDABLE) ** 4) ** -0.25
        tints = [strength * tint for tint in tints]
    brightness = [
        [b * (own + tint) for b, own, tint in zip(population.brightness, plain, tints, strict=True)]
        for population in populations
    ]
    owed = [each * (-share * tint) for each, tint in zip(lights, tints, strict=True)]
    for band in bands if populations[0].by_band else ():
        true = light(band, [own.by_band[band] for own in populations])
        owed[band] = owed[band] + (true - lights[band]) * (share * plain[band])
    return brightness, owed


def _prominent_gains(blend: Blend, photons: Any, background: Any) -> list[Any]:
    """Each band's photons over the pooled ones, in the rings where the sources stand out."""
    counts = np.outer(blend.fractions, _TYPICAL).ravel()
    by_ring = np.tile(np.arange(_TYPICAL.size), blend.fractions.size)
    # A floor keeps the weights finite where there are no sources.
    weights = (counts / (counts + (background + 1.0))) ** 2 * graph.take(photons + 1e-200, by_ring)
    pooled = graph.dot(weights, np.repeat(blend.pooled, _TYPICAL.size))
    return [graph.dot(weights, np.repeat(band, _TYPICAL.size)) / pooled for band in blend.photons]
