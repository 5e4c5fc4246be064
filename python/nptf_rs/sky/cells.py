"""Pixels pooled in cells, for sums over the pairs that lie near each other."""

from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from .geometry import Geometry


def cells_of(
    geometry: Geometry, pixels: Integers, side: float, reach: float
) -> tuple[Integers, Any]:
    """Each pixel's cell, and a sparse matrix of the distances between cells within `reach`.

    All lengths are in pixel sides.
    """
    from scipy.spatial import KDTree

    positions = _positions(geometry, pixels)
    steps = ((positions - positions.min(axis=0) + 0.5) / side).astype(np.int64)
    labels = np.ravel_multi_index(tuple(steps.T), steps.max(axis=0) + 1)
    _, cells, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    tree = KDTree(np.column_stack([np.bincount(cells, axis) / sizes for axis in positions.T]))
    return cells, tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")


def _positions(geometry: Geometry, pixels: Integers) -> Floats:
    """Pixels of unknown place are wrapped into rows."""
    if geometry.nside:
        return geometry.galactic_vectors(pixels) / geometry.side
    columns = geometry.shape[-1] if geometry.is_placed else int(np.ceil(np.sqrt(geometry.size)))
    return np.column_stack(np.divmod(pixels, columns)) + 0.5
