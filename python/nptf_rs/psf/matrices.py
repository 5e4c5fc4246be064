"""The PSF as sparse matrices, for smoothing a shape anew in every call.

Far from a pixel its PSF changes slowly, so the pixels there may be pooled in cells whose side
doubles with each *level*. A PSF with long wings then costs a row hardly more than one without.
"""

from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from .profile import Profile
from .scatter import Grid, Sphere

# The photons beyond the radius that holds this share are taken to lie at that radius.
_ENCLOSED, _ENCLOSED_IF_POOLED = 1 - 1e-4, 1 - 1e-3
_CORE_RINGS = 24
# Between samples, in cell sides.
_SPACING = 0.6
_MAX_SAMPLES = 2e8
# A cell's side is at most this part of its distance, and of that over which the light that is left
# falls by e: within the core's share of the light, and beyond it.
_CORE, _CORE_SIDE, _WING_SIDE = 0.95, 0.25, 0.65
# The smallest weights are most of a row, and those that add up to this go to the others.
_DROPPED = 2e-3
_LEVELS = 16


def spreading_matrix(
    surface: Sphere | Grid, profile: Profile, targets: Integers, is_pooled: bool
) -> Any:
    """For each of `targets`, the weight of every cell's mean. The columns hold level after level,
    and the cells of the first level are the pixels."""
    from scipy.sparse import csr_array, vstack

    reach = float(profile.radius(_ENCLOSED_IF_POOLED if is_pooled else _ENCLOSED))
    spacing = _SPACING * surface.side

    def levels_at(radii: Any) -> Any:
        enclosed = profile.enclosed(radii)
        lengths = np.minimum(radii, profile.radius(1 - (1 - enclosed) / np.e) - radii)
        sides = lengths / surface.side * np.where(enclosed < _CORE, _CORE_SIDE, _WING_SIDE)
        return np.log2(np.clip(sides, 1, 2 ** (_LEVELS - 1))).astype(np.int64) * is_pooled

    _check_affordable(targets.size * np.pi * (reach / spacing) ** 2 * (not is_pooled), reach)
    steps, shares, levels = _steps(profile, reach, spacing, levels_at)
    _check_affordable(targets.size * steps.size, reach)
    parts = []
    for part in np.array_split(targets, targets.size * steps.size // 100_000 + 1):
        cells, weights = surface.neighbours(part, steps)
        for level in np.unique(levels[levels > 0]).tolist():
            own = np.where(weights[..., levels == level] > 0, cells[..., levels == level], 0)
            cells[..., levels == level] = level * surface.size + surface.cells(own, level)
        rows = np.broadcast_to(np.arange(part.size)[:, None], cells.shape)
        used = weights > 0
        entries = (weights * shares)[used], (rows[used], cells[used])
        matrix = csr_array(entries, (part.size, _LEVELS * surface.size))
        parts.append(_thinned(matrix) if is_pooled else matrix)
    return vstack(parts, format="csr")


def _thinned(matrix: Any) -> Any:
    """Each row keeps its sum, and does not depend on the others."""
    rows, sums = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.sum(axis=1)
    order = np.lexsort((matrix.data, rows))
    below = np.cumsum(matrix.data[order]) - (np.cumsum(sums) - sums)[rows]
    matrix.data[order[below < _DROPPED * sums[rows]]] = 0
    matrix.data *= sums[rows] / matrix.sum(axis=1)[rows]
    matrix.eliminate_zeros()
    return matrix


def pooling_matrix(surface: Sphere | Grid, cells: Integers) -> Any:
    """From the pixels to the means of some `cells`, which are columns of `spreading_matrix` in
    rising order."""
    from scipy.sparse import csr_array

    rows, columns = [np.flatnonzero(cells < surface.size)], [cells[cells < surface.size]]
    for level in np.unique(cells[cells >= surface.size] // surface.size).tolist():
        own = level * surface.size + surface.cells(np.arange(surface.size), level)
        columns.append(np.flatnonzero(np.isin(own, cells)))
        rows.append(np.searchsorted(cells, own[columns[-1]]))
    places = np.concatenate(rows), np.concatenate(columns)
    return csr_array((1 / np.bincount(places[0])[places[0]], places), (cells.size, surface.size))


def _check_affordable(samples: float, reach: float) -> None:
    if samples > _MAX_SAMPLES:
        raise InputError(
            f"a PSF that reaches {np.degrees(reach):.3g}° covers too many pixels to smooth a shape "
            "in each call: fit fewer pixels, lower its max_radius, or fix the shape. "
            "smooth_shapes=False leaves the PSF out of any shape that is not Smoothed"
        )


def _steps(
    profile: Profile, reach: float, spacing: float, levels_at: Any
) -> tuple[Any, Floats, Integers]:
    """Steps in rings, as complex numbers, with the share of the photons that takes each, and the
    level of the cells that it reads."""
    distances = [0]
    while (
        following := distances[-1] + 2 ** int(levels_at(distances[-1] * spacing))
    ) * spacing < reach:
        distances.append(following)
    by_distance = profile.enclosed(spacing * np.array(distances))
    edges = np.union1d(np.linspace(0, 1, _CORE_RINGS + 1), by_distance)
    inside = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(16) + 0.5) / 16
    radii = np.minimum(profile.radius(inside), reach).mean(axis=1)
    levels = levels_at(radii)
    counts = 2 * np.maximum(4, np.ceil(np.pi * radii / (spacing * 2**levels)).astype(np.int64))
    turns = [(np.arange(count) + 0.618034 * ring) / count for ring, count in enumerate(counts)]
    steps = np.repeat(radii, counts) * np.exp(2j * np.pi * np.concatenate(turns))
    return steps, np.repeat(np.diff(edges) / counts, counts), np.repeat(levels, counts)
