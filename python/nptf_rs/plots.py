"""Figures of a posterior, and of its checks.

Each takes Matplotlib axes or a figure, or makes its own, and returns it.
"""

import sys

from .arguments.glossary import describe_arguments
from .figures.components import count_histogram, flux_fractions, spectra
from .figures.maps import field, residual_significance, sky_map, sky_maps
from .figures.parameters import mixture_weights, triangle
from .figures.populations import cumulative_counts, luminosity_function, source_counts
from .figures.sources import candidates, without_sources
from .figures.studies import background, ensemble, significance

__all__ = [
    "background",
    "candidates",
    "count_histogram",
    "cumulative_counts",
    "ensemble",
    "field",
    "flux_fractions",
    "luminosity_function",
    "mixture_weights",
    "residual_significance",
    "significance",
    "sky_map",
    "sky_maps",
    "source_counts",
    "spectra",
    "triangle",
    "without_sources",
]

describe_arguments([sys.modules[__name__]])
