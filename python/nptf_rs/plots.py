"""Figures of a posterior.

Each takes Matplotlib axes or a figure, or makes its own, and returns it.
"""

from .results.parameter_plots import mixture_weights, triangle
from .results.plots import count_histogram, flux_fractions, source_counts
from .results.sky_plots import sky_map, sky_maps

__all__ = [
    "count_histogram",
    "flux_fractions",
    "mixture_weights",
    "sky_map",
    "sky_maps",
    "source_counts",
    "triangle",
]
