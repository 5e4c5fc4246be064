"""The approximation for bands whose PSFs differ.

A source is harder in its core than in its wings, but the kernel knows two spectra at most. So a
blend of pixels gets the spectrum of those in which its sources stand out. What each band is then
owed, or has too much, goes to the band's smooth mean, so that every mean stays right.
"""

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

Sources = tuple[Placed, Any, list[Any]]
"""A population, its `numbers` in some pixels, and its brightness in each band."""


def redistribute(
    blend: Blend, populations: Sequence[Sources], means: Sequence[Any], exposures: Sequence[Floats]
) -> tuple[list[list[Any]], list[Any]]:
    """For populations of one spectrum: their new brightnesses, and each band's change of mean."""
    pixels = exposures[0].size
    photons, densities = [], []
    for lead, numbers, brightness in populations:
        total = graph.positive(sum(brightness))
        amplitude, columns = lead.at_brightness(total)
        own = graph.stack([lead.law.integral(columns, 1, *e) for e in itertools.pairwise(_EDGES)])
        photons.append(own * (amplitude * graph.total(numbers)))
        densities.append(graph.total(own) * amplitude / total)

    background = sum(map(graph.total, means)) / pixels
    counts = np.outer(blend.fractions, _TYPICAL)
    prominence = counts.ravel() / (counts.ravel() + (background + 1.0))
    # A floor keeps the weights finite where there are no sources.
    by_ring = np.tile(np.arange(_TYPICAL.size), blend.fractions.size)
    weights = prominence * graph.take(sum(photons) + 1e-200, by_ring)
    pooled = graph.dot(weights, np.repeat(blend.pooled, _TYPICAL.size))
    gains = [graph.dot(weights, np.repeat(band, _TYPICAL.size)) / pooled for band in blend.photons]

    moved = []
    for band, (gain, exposure) in enumerate(zip(gains, exposures, strict=True)):
        owed = blend.photons[band].sum() - gain * blend.pooled.sum()
        factors = [
            own[2][band] * each * owed for own, each in zip(populations, densities, strict=True)
        ]
        moved.append(
            graph.combine(graph.stack(factors), [own[1] for own in populations]) * exposure
        )
    brightness = [[b * g for b, g in zip(own[2], gains, strict=True)] for own in populations]
    return brightness, moved
