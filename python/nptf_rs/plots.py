"""Figures of a posterior, and of its checks.

Each takes Matplotlib axes or a figure, or makes its own, and returns it.
"""

from .results.parameter_plots import mixture_weights, triangle
from .results.plots import count_histogram, flux_fractions, source_counts, spectra
from .results.sky_plots import sky_map, sky_maps
from .results.study_plots import background, ensemble, significance

__all__ = [
    "background",
    "count_histogram",
    "ensemble",
    "flux_fractions",
    "mixture_weights",
    "significance",
    "sky_map",
    "sky_maps",
    "source_counts",
    "spectra",
    "triangle",
]
