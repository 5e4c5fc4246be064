"""The residuals, smoothed so that structure shows, in units of their noise."""

import numpy as np

from ..arguments.values import Floats, Integers
from ..sky import SkyMap
from ..sky.cells import cells_of, with_both_halves
from ..sky.geometry import Geometry
from .maps import stored_geometry, whole_map
from .record import Record
from .run_data import RunData

# In standard deviations. A source's pixels count for no more than this.
_CLIP = 4.0
_CELLS_IN_SIGMA, _SIGMAS_ACROSS, _LEAST_PIXELS = 3, 25, 1.5
_NEIGHBOURS, _ENOUGH = 1.5, 100_000


def usual_scale(energy_bin: Record) -> float:
    """In degrees."""
    pixels = max(_LEAST_PIXELS, np.sqrt(energy_bin["pixels"]) / _SIGMAS_ACROSS)
    return float(f"{pixels * np.degrees(stored_geometry(energy_bin).side):.2g}")


def smoothed_significance(run: RunData, energy_bin: Record, scale: float) -> SkyMap:
    keys, geometry = ("counts", "poissonian", "sources"), stored_geometry(energy_bin)
    whole = np.array([np.ravel(whole_map(run.maps, energy_bin, key)) for key in keys])
    pixels = np.flatnonzero(~np.isnan(whole[0]))
    counts, smooth, sources = whole[:, pixels]
    residuals = _standardised(counts, smooth, np.where(np.isfinite(sources), sources, 0.0))
    sigma = np.radians(scale) / geometry.side
    cells, weights = cells_of(geometry, pixels, max(sigma / _CELLS_IN_SIGMA, 0.5), 3 * sigma)
    weights.data = np.exp(-0.5 * (weights.data / sigma) ** 2)
    sums = with_both_halves(weights, np.bincount(cells, residuals))
    weights.data **= 2
    noise = np.sqrt(with_both_halves(weights, np.bincount(cells)))
    del weights
    if sources.any() and (radius := energy_bin["psf"].get("half_light_radius")):
        reach = _NEIGHBOURS + 2 * np.radians(radius) / geometry.side
        noise *= _clumping(geometry, pixels[:_ENOUGH], residuals[:_ENOUGH], reach)
    values = np.full(geometry.size, np.nan)
    values[pixels] = (sums / noise)[cells]
    return SkyMap(values, geometry, np.isnan(values))


def _clumping(geometry: Geometry, pixels: Integers, residuals: Floats, reach: float) -> float:
    """How much noisier a sum is, since a source lights the pixels within `reach` together.

    What those share with pixels a little farther away is structure, and is not counted.
    """
    cells, distances = cells_of(geometry, pixels, max(reach / 3, 0.5), 2 * reach)
    products, pairs = (
        2 * np.bincount(distances.data > reach, own[distances.row] * own[distances.col], 2)
        + [own @ own, 0]
        for own in (np.bincount(cells, residuals), np.bincount(cells))
    )
    variance = products[0] - products[1] / max(pairs[1], 1) * (pairs[0] - pixels.size)
    return float(np.sqrt(max(variance / pixels.size, 1)))


def _standardised(counts: Floats, smooth: Floats, sources: Floats) -> Floats:
    """Sources add to a pixel's variance in proportion to their mean. The data say by how much."""
    mean = np.maximum(smooth + sources, 1e-9)
    variance = mean
    for _ in range(2):
        limit = _CLIP * np.sqrt(variance) + 3
        excess = np.minimum(counts - mean, limit)
        variance = mean + sources * max(np.sum(excess**2 - mean), 0) / (sources.sum() + 1e-9)
    residuals = excess / np.sqrt(variance)
    return (residuals - residuals.mean()) / (residuals.std() + 1e-9)
