"""Pixels pooled in cells, for sums over the pairs that lie near each other."""

from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from .geometry import Geometry


def cells_of(
    geometry: Geometry, pixels: Integers, side: float, reach: float
) -> tuple[Integers, Any]:
    """Each pixel's cell, and a sparse matrix of the distances between cells within `reach`.

    It has each pair once, and no diagonal. All lengths are in pixel sides.
    """
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    positions = _positions(geometry, pixels)
    steps = ((positions - positions.min(axis=0) + 0.5) / side).astype(np.int64)
    labels = np.ravel_multi_index(tuple(steps.T), steps.max(axis=0) + 1)
    _, cells, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    tree = KDTree(np.column_stack([np.bincount(cells, axis) / sizes for axis in positions.T]))
    first, second = tree.query_pairs(reach, output_type="ndarray").astype(np.int32).T
    gaps = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in tree.data.T))
    return cells, coo_array((gaps, (first, second)), (tree.n, tree.n))


def with_both_halves(upper: Any, values: Any) -> Floats:
    """The product with a symmetric matrix that has ones on its diagonal."""
    return values + upper @ values + upper.T @ values


def _positions(geometry: Geometry, pixels: Integers) -> Floats:
    """Pixels of unknown place are wrapped into rows."""
    if geometry.nside:
        return geometry.galactic_vectors(pixels) / geometry.side
    columns = geometry.shape[-1] if geometry.is_placed else int(np.ceil(np.sqrt(geometry.size)))
    return np.column_stack(np.divmod(pixels, columns)) + 0.5


def mean_of_neighbours(geometry: Geometry, pixels: Integers) -> Any:
    """The matrix that gives each of `pixels` the mean of those among them that share a side with
    it, or 0 if none does."""
    from scipy.sparse import csr_array

    if geometry.nside:
        import healpy

        others = healpy.get_all_neighbours(geometry.nside, pixels, nest=geometry.nest)[::2]
    else:
        rows, columns = np.divmod(pixels, geometry.shape[1])
        numbers = np.pad(np.arange(geometry.size).reshape(geometry.shape), 1, constant_values=-1)
        others = numbers[np.add.outer([0, 2, 1, 1], rows), np.add.outer([1, 1, 0, 2], columns)]
    places = np.full(geometry.size + 1, -1)
    places[pixels] = np.arange(pixels.size)
    others = places[others]
    sides, centers = np.nonzero(others >= 0)
    entries = 1 / np.bincount(centers)[centers], (centers, others[sides, centers])
    return csr_array(entries, (pixels.size, pixels.size))


def fine_structure(values: Floats, around: Any) -> Floats:
    """Each value less its `mean_of_neighbours`. Beside a mask or an edge it is 0, since any slope
    would show there."""
    return (values - around @ values) * (np.diff(around.indptr) == 4)
