"""A Gaussian field with the Matérn 3/2 correlation, as its values at some nodes.

The nodes run from coarse to fine. Each one's value is predicted from its nearest earlier nodes, and
a standard normal coefficient gives the rest (Vecchia 1988). Between nodes the field is kriged.
"""

import functools
import math
from typing import Any

import numpy as np

from ...arguments.values import Floats, Integers
from ...sky.geometry import Geometry
from .. import graph

# With half as many neighbours, ln Z of the inner Galaxy is off by 0.2.
_NEIGHBOURS = 48
_KRIGED_FROM = 16
# Keeps the solutions finite where nodes are far closer than the length.
_JITTER = 1e-10
_ROWS_AT_ONCE = 20_000


def positions(geometry: Geometry, pixels: Integers) -> Floats:
    """Points in space whose distances are chords in degrees. They are rounded, so that every
    processor finds the same neighbours."""
    if geometry.nside is None and geometry.wcs is None:
        rows, columns = np.divmod(pixels, geometry.shape[1])
        points = geometry.side * np.column_stack([rows, columns, 0 * rows])
    else:
        points = np.nan_to_num(geometry.galactic_vectors(pixels))
    return np.round(np.degrees(points), 7) + 0.0


def correlation(distances: Any, length: float) -> Any:
    x = math.sqrt(3) / length * distances
    return (1 + x) * np.exp(-x)


def _distances(around: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Among each point's neighbours, and from it to them."""
    offsets = around - points[:, None]
    squares = np.sum(offsets**2, axis=-1)
    among = squares[:, None] + squares[..., None] - 2 * offsets @ offsets.transpose(0, 2, 1)
    return np.sqrt(np.maximum(among, 0)), np.sqrt(squares)


def _predictors(among: Floats, to_point: Floats, length: float) -> tuple[Floats, Floats]:
    """The weights of each point's best prediction, and the variance that is left."""
    shared = correlation(to_point, length)
    matrices = correlation(among, length) + _JITTER * np.eye(among.shape[-1])
    weights = np.linalg.solve(matrices, shared[..., None])[..., 0]
    return weights, np.maximum(1 + _JITTER - np.sum(weights * shared, axis=1), _JITTER)


def _earlier_neighbours(nodes: Floats) -> np.ndarray:
    """The nearest first. Only the first i entries of row i count."""
    from scipy.spatial.distance import cdist

    apart = np.where(np.tri(len(nodes), k=-1, dtype=bool), cdist(nodes, nodes), np.inf)
    return np.argsort(apart, axis=1, kind="stable")[:, :_NEIGHBOURS].astype(np.uint32)


def kriging_matrix(nodes: Floats, length: float, points: Floats) -> Any:
    """The sparse matrix that takes the nodes' values to some points."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    count = min(_KRIGED_FROM, len(nodes))
    gaps, nearest = KDTree(nodes).query(points, list(range(1, count + 1)))
    weights = np.zeros(nearest.shape)
    weights[gaps[:, 0] == 0, 0] = 1
    between = np.flatnonzero((gaps[:, 0] > 0) & (correlation(gaps[:, 0], length) > 1e-3))
    for rows in np.array_split(between, 1 + between.size // _ROWS_AT_ONCE):
        weights[rows] = _predictors(*_distances(nodes[nearest[rows]], points[rows]), length)[0]
    starts = count * np.arange(len(points) + 1)
    matrix = csr_array((weights.ravel(), nearest.ravel(), starts), (len(points), len(nodes)))
    matrix.eliminate_zeros()
    return matrix


class Basis:
    """Its formulas are Chebyshev series in ln(length), between the two `lengths`.

    A shorter length than those counts as the shortest: the nodes are then independent anyway.
    """

    def __init__(self, nodes: Floats, lengths: tuple[float, float], kriging_length: float) -> None:
        self.nodes, self.size, self.kriging_length = nodes, len(nodes), kriging_length
        low, high = np.log(lengths)
        self._middle, self._reach = (high + low) / 2, (high - low) / 2 * (1 + 1e-9)
        terms = min(math.ceil(4 + 4 * self._reach), 24) if self._reach > 0 else 1
        self._abscissas = np.polynomial.chebyshev.chebpts1(terms)
        self.lengths = np.exp(self._middle + self._reach * self._abscissas)
        """Those at which a function of the length is needed for its `series`."""

        self.neighbours = _earlier_neighbours(nodes)
        width = self.neighbours.shape[1]
        among, to_node = _distances(nodes[self.neighbours], nodes)
        # The first nodes have too few earlier ones, and the others are put out of reach.
        for node in range(min(width, self.size)):
            far = 1e3 * lengths[1]
            to_node[node, node:] = among[node, node:] = among[node, :, node:] = far
            np.fill_diagonal(among[node], 0)
        weights, variances = zip(
            *(_predictors(among, to_node, each) for each in self.lengths), strict=True
        )
        self._weights = self.series(np.reshape(weights, (terms, -1)))
        if terms > 1:
            # A call reads them all, and the series is far less exact than single precision.
            self._weights = self._weights.astype(np.float32)
        self._log_widths = self.series(np.log(variances) / 2)
        self._kriging = functools.lru_cache(8)(self._kriging_for)

    def series(self, values: Floats) -> Floats:
        """The coefficients of some functions, from a row of their values at each of `lengths`."""
        degree = len(self._abscissas) - 1
        polynomials = np.polynomial.chebyshev.chebvander(self._abscissas, degree)
        return np.linalg.solve(polynomials, values).astype(np.float64, copy=False)

    def at(self, length: Any, series: Floats) -> Any:
        if len(series) == 1:
            return series[0]
        x = np.maximum((np.log(graph.positive(length)) - self._middle) / self._reach, -1.0)
        terms = graph.chebyshev(x, len(series))
        if not graph.is_free(x):
            return terms @ series
        if series.dtype == np.float32:
            return graph.single_precision_product(series.T, terms)
        return graph.combine(terms, list(series))

    def values(self, coefficients: Any, length: Any) -> Any:
        """The field at the nodes."""
        innovations = coefficients * np.exp(self.at(length, self._log_widths))
        return graph.autoregression(self.neighbours, self.at(length, self._weights), innovations)

    def coefficients(self, values: Any, length: Any) -> Any:
        """The inverse of `values`."""
        innovations = graph.innovations(self.neighbours, self.at(length, self._weights), values)
        return innovations * np.exp(-self.at(length, self._log_widths))

    def log_volume(self, length: Any) -> Any:
        """ln of the determinant of `values`."""
        return self.at(length, self._log_widths.sum(axis=1, keepdims=True))

    def root_of_precision(self, length: float) -> Any:
        """`coefficients` as a sparse, lower triangular matrix."""
        from scipy.sparse import coo_array, diags_array, eye_array, tril

        rows = np.repeat(np.arange(self.size), self.neighbours.shape[1])
        entries = self.at(length, self._weights), (rows, self.neighbours.ravel())
        weights = tril(coo_array(entries, (self.size, self.size)), -1)
        scales = diags_array(np.exp(-self.at(length, self._log_widths)))
        return (scales @ (eye_array(self.size) - weights)).tocsr()

    def kriging(self, geometry: Geometry, pixels: Integers) -> Any:
        """The sparse matrix that takes the nodes' values to some pixels."""
        return self._kriging(geometry, pixels.astype(np.int64).tobytes())

    def _kriging_for(self, geometry: Geometry, pixels: bytes) -> Any:
        points = positions(geometry, np.frombuffer(pixels, np.int64))
        return kriging_matrix(self.nodes, self.kriging_length, points)
