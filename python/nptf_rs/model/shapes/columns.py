"""Shapes that are integrals along lines of sight, interpolated between values of their parameters.

The logarithm of such a column is smooth in its parameters, so it is a short Chebyshev series. Its
values at the series' nodes are nearly dependent. A few of them, found on a sample of directions,
are computed in every pixel, and a call takes the exponential of their weighted sum.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...arguments.values import Floats, Integers, digest
from ...errors import InputError
from .. import graph
from ..domain import check_range
from ..part import Slot, Values
from ..priors import FlatPrior, plain_value
from .cache import recall
from .map_sum import MapSum
from .shape import Pixels, Shape

Range = tuple[float, float]

# In ln(shape), for the series and again for the choice of nodes.
_TOLERANCE = 3e-5
_MAX_NODES = 65
# The table reaches a little past the priors, for differences at their ends.
_MARGIN = 0.01
# A length whose prior reaches zero is tabulated down to this share of its highest value.
_SHORTEST = 1e-3


class Column(Shape):
    """Its slots are its fields. The lengths among them enter only as ratios to `sun_distance`."""

    sun_distance: Any
    lengths: tuple[str, ...]

    @staticmethod
    def column(directions: Floats, pixel_area: float, *arguments: float) -> Floats:
        """For the other fields, in order, and the Sun at a distance of 1."""
        raise NotImplementedError

    @staticmethod
    def log_density(radius: Floats, height: Floats, *arguments: Any) -> Any:
        """ln of what `column` integrates, at cylindrical coordinates."""
        raise NotImplementedError

    @staticmethod
    def volume(*arguments: Any) -> Any:
        """The integral of the density over all of space, if it has a cusp, and otherwise 0."""
        return 0.0

    @staticmethod
    def alike(directions: Floats, pixel_area: float) -> Floats:
        """For each direction, one that has the same density all along it."""
        return np.column_stack([directions[:, 0], np.abs(directions[:, 1:])])

    def relative_arguments(self, values: Values) -> list[Any]:
        """Those of `column`."""
        sun, names = graph.positive(values["sun_distance"]), [s.name for s in self.slots()][:-1]
        return [graph.positive(values[n]) / sun if n in self.lengths else values[n] for n in names]

    def check(self, slots: Mapping[str, Slot]) -> None:
        for slot in (slots[name] for name in (*self.lengths, "sun_distance")):
            shortest = _length_range(slot)[0] if slot.is_floated else 0
            rule = f"a length must be above {max(shortest, 0):.3g} kpc"
            check_range(slot, rule, max(shortest, 0))

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        return pixels.per_pixel(self._per_solid_angle(pixels, values))

    def _per_solid_angle(self, pixels: Pixels, values: Values) -> MapSum:
        slots = {slot.name: slot for slot in self.slots()}
        nearest, farthest = _length_range(slots.pop("sun_distance"))
        arguments, ranges = [], []
        for name, slot in slots.items():
            if name in self.lengths:
                low, high = _length_range(slot)
                arguments.append(np.log(values[name] / graph.positive(values["sun_distance"])))
                ranges.append((math.log(low / farthest), math.log(high / nearest)))
            else:
                arguments.append(values[name])
                ranges.append(slot.range)
        is_log = [name in self.lengths for name in slots]

        def log_column(directions: Floats, point: Sequence[float]) -> Floats:
            plain = (
                math.exp(x) if flag else float(x) for x, flag in zip(point, is_log, strict=True)
            )
            return np.log(self.column(directions, pixels.sky.pixel_area, *plain))

        if not graph.is_free(*arguments):
            shape = np.exp(log_column(pixels.directions(), arguments))
            mean = _log_mean(pixels, log_column)(arguments) if pixels.keeps_scale else 0.0
            return MapSum.of(pixels.checked(shape / np.exp(mean), f"the shape of {pixels.name}"))

        box = _Box(arguments, ranges, pixels.name)
        key = (self.kind, pixels.sky.pixel_area, box.key)
        if key not in pixels.memo:
            pixels.memo[key] = _skeleton(pixels, log_column, box, key)
        coefficients, maps, places = pixels.memo[key]
        summed = MapSum.of(
            graph.take(np.exp(graph.combine(box.series(coefficients), maps)), places)
        )
        if not pixels.keeps_scale:
            return summed
        means = recall(
            (*key, pixels.sky.geometry),
            0,
            lambda: _transform(box.sample(_log_mean(pixels, log_column))[1]),
        )
        return summed.scaled(np.exp(-box.series(means)))


def _length_range(slot: Slot) -> Range:
    low, high = slot.range
    is_sharp = isinstance(plain_value(slot.value), FlatPrior) and low > 0
    return (low if is_sharp else max(low, _SHORTEST * high)), high


class _Box:
    """The ranges of those arguments that depend on θ."""

    def __init__(self, arguments: Sequence[Any], ranges: Sequence[Range], name: str) -> None:
        self.name, self.positions = name, []
        self.key: tuple[tuple[float, ...], ...] = ()
        for argument, (low, high) in zip(arguments, ranges, strict=True):
            if graph.is_free(argument):
                center, reach = (low + high) / 2, (0.5 + _MARGIN) * (high - low)
                self.positions.append((argument - center) / reach)
                self.key += ((center, reach),)
            else:
                self.key += ((float(argument),),)

    def sample(self, function: Callable[[Sequence[float]], Floats]) -> tuple[list[Any], Floats]:
        """Chebyshev nodes, as many as `function` needs, and its values with an axis for each
        argument."""
        at = functools.cache(function)
        sizes = [9 if len(ends) == 2 else 1 for ends in self.key]
        while max(sizes) <= _MAX_NODES:
            axes = [
                ends[0] + ends[-1] * np.cos(np.pi * np.arange(size) / (size - 1))
                if size > 1
                else ends
                for ends, size in zip(self.key, sizes, strict=True)
            ]
            points = list(itertools.product(*axes))
            values = np.reshape([at(point) for point in points], (*sizes, -1))
            if not np.isfinite(values).all():
                break
            series = _transform(values)
            rough = [
                size > 1
                and np.abs(series.take([-2, -1], axis)).sum(axis=tuple(range(len(sizes)))).max()
                > 10 * _TOLERANCE
                for axis, size in enumerate(sizes)
            ]
            if not any(rough):
                return points, values
            sizes = [
                2 * size - 1 if more else size for size, more in zip(sizes, rough, strict=True)
            ]
        raise InputError(
            f"the priors of the shape of {self.name} are too wide to tabulate: narrow them"
        )

    def series(self, coefficients: Floats) -> Any:
        """The sum of a series whose last axis is that of its result."""
        sizes = [size for size in coefficients.shape[:-1] if size > 1]
        matrix = coefficients.reshape(-1, coefficients.shape[-1]).T
        used = np.abs(matrix).sum(axis=0) >= min(1e-3 * _TOLERANCE, np.abs(matrix).max())
        terms: Any = 1.0
        for position, size, degrees in zip(self.positions, sizes, np.indices(sizes), strict=True):
            terms = terms * graph.take(graph.chebyshev(position, size), degrees.ravel()[used])
        return graph.matrix_product(matrix[:, used], terms)


def _transform(values: Floats) -> Floats:
    """From values at the nodes to coefficients, along every axis but the last."""
    for axis, size in enumerate(values.shape[:-1]):
        if size > 1:
            degrees = np.arange(size)
            inverse = np.linalg.inv(np.cos(np.pi * np.outer(degrees, degrees) / (size - 1)))
            values = np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)
    return values


def _skeleton(
    pixels: Pixels, log_column: Callable[..., Floats], box: _Box, key: tuple[Any, ...]
) -> tuple[Floats, list[Floats], Integers]:
    """The series of the weights of a few maps, those maps, and each pixel's place in them."""
    from scipy.linalg import qr

    every = pixels.directions()
    every[:, 1:] = np.abs(every[:, 1:])
    pixels.checked(every[:, 2], f"the position for the shape of {pixels.name}")
    # Mirror images in the plane and in the center's meridian have one value.
    rounded, places = np.unique(np.round(every, 11) + 0.0, axis=0, return_inverse=True)
    directions = rounded / np.linalg.norm(rounded, axis=1, keepdims=True)

    def make() -> tuple[Floats, list[Floats]]:
        sample = directions[np.unique(direction_cells(directions, 0.2), return_index=True)[1]]
        points, values = box.sample(functools.partial(log_column, sample))
        table = values.reshape(len(points), -1).T
        basis, parts, chosen = qr(table, mode="economic", pivoting=True)
        rank = _rank(table[:, chosen], basis, parts, _TOLERANCE / 10)
        weights = np.linalg.solve(parts[:rank, :rank], parts[:rank])[:, np.argsort(chosen)]
        maps = np.array([log_column(directions, points[place]) for place in chosen[:rank]])
        # Their principal components are fewer still.
        left, sizes, right = np.linalg.svd(parts[:rank, np.argsort(chosen)], full_matrices=False)
        kept = right[: _rank(table, basis[:, :rank] @ left * sizes, right, _TOLERANCE)]
        scales = np.abs(components := kept @ weights.T @ maps).max(axis=1, keepdims=True) + 1e-300
        series = _transform((kept * scales).T.reshape(*values.shape[:-1], -1))
        return series, list(components / scales)

    return *recall((*key, digest(rounded)), len(rounded), make), places.ravel()


def _rank(matrix: Floats, left: Floats, right: Floats, tolerance: float) -> int:
    """How many terms of `left` @ `right` give every entry of `matrix`."""
    for rank, (column, row) in enumerate(zip(left.T, right, strict=True), 1):
        matrix = matrix - np.outer(column, row)
        if np.abs(matrix).max() <= tolerance:
            return rank
    return len(right)


def direction_cells(directions: Floats, size: float) -> Any:
    """A number for each direction's cell. Cells shrink toward the plane and the center's meridian,
    and mirror images share one."""
    x, y, z = directions.T
    lon, lat = (
        np.arcsinh(np.abs(angle) / 2e-3) // size for angle in (np.arctan2(y, x), np.arcsin(z))
    )
    return (1000 * lon + lat).astype(np.int64)


def _log_mean(
    pixels: Pixels, log_column: Callable[..., Floats]
) -> Callable[[Sequence[float]], Floats]:
    """ln of the mean over the whole map, with each cell's pixels taken at their centroid."""

    def centroids() -> tuple[Floats, Floats]:
        directions = pixels.sky.geometry.galactic_vectors().reshape(-1, 3)
        x, y, z = directions[on_sky := np.isfinite(directions[:, 0])].T
        areas = np.broadcast_to(pixels.sky.geometry.relative_areas(on_sky), x.size)
        cells = np.unique(direction_cells(np.column_stack([x, y, z]), 0.04), return_inverse=True)[1]
        sums = np.column_stack([np.bincount(cells, each) for each in (x, np.abs(y), np.abs(z))])
        return sums / np.linalg.norm(sums, axis=1, keepdims=True), np.bincount(
            cells, areas
        ) / cells.size

    directions, shares = recall(("centroids", pixels.sky.geometry), 0, centroids)
    return lambda point: np.log([np.sum(shares * np.exp(log_column(directions, point)))])
