"""Figures of a posterior.

Each takes Matplotlib axes or a figure, or makes its own, and returns it.
"""

from .results.plots import count_histogram, flux_fractions, source_counts, triangle
from .results.sky_plots import sky_map, sky_maps

__all__ = ["count_histogram", "flux_fractions", "sky_map", "sky_maps", "source_counts", "triangle"]
