"""The light that the chain takes as smooth: that of the sources below the floor, of the others' far
wings, and of the faint ones deep under the mask."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arguments.values import Integers
from ..likelihood.fitted_map import FittedMap
from ..model import graph
from ..model.shapes.map_sum import MapSum
from ..psf.tables import PSF
from .blend import Blend
from .emitters import Emitter, lit_first
from .optics import Scale, Surface, Wings, at_scale, log_scales
from .resolution import Resolution

# Wings with less of the light are spread as the whole PSF is, which saves a map.
_SLIGHT_WINGS = 1e-3
# What the counts could gain by telling a cheaper map from the right one.
_CHI_SQUARED = 0.003


class FaintLight:
    """In one band. Sources lie in the `pixels`, and faint ones in only the first so many."""

    def __init__(
        self,
        one: FittedMap,
        surface: Surface,
        scale: Scale,
        resolution: Resolution,
        band: int,
        pixels: Integers,
        within_rim: int,
    ) -> None:
        self.band, self.targets = band, lit_first(one)
        wings, radii = Wings(one, surface, scale.typical), resolution.radii[band]
        self._psf = at_scale(one, scale.typical).psf
        cells = np.arange(-1, len(radii))
        self._below, self._is_faint = (
            1.0 * (cells < 0),
            1.0 * ((cells >= 0) & (cells < resolution.within_rim)),
        )
        self._beyond = np.append(0, wings.light_beyond(np.array(radii)))
        self._has_wings = self._beyond[1] > _SLIGHT_WINGS
        if scale.width is not None:
            each = (Wings(one, surface, own) for own in np.exp(log_scales(one)))
            rows = [np.append(0, own.light_beyond(np.array(radii))) for own in each]
            self._beyond = graph.combine(graph.deposit(scale.width, 1.0, len(rows)), rows)
        self._far = self._psf.wings(float(surface.angles(np.array(radii[0]))))
        self._by_zone = wings.by_zone(radii[0])[
            0 if one.zone_numbers is None else one.zone_numbers[self.targets]
        ]
        self._variances = one.sky.counts[self.targets] + min(
            1, one.sky.counts[self.targets].mean() + 1e-3
        )
        others = np.arange(within_rim if resolution.within_rim else pixels.size, pixels.size)
        self._leak = _leak(one, surface, wings, radii[0], pixels, others)

    def of(
        self,
        own: Emitter,
        lights: Sequence[Any],
        numbers: Sequence[MapSum],
        blend: Blend,
        member: int,
    ) -> Iterator[MapSum]:
        """`lights` and `numbers` are the emitter's, for each layer."""
        near = self._below if self._has_wings else self._below + self._beyond
        kinds = [(own.seen(self.band, self._psf), near)]
        if self._has_wings:
            by_zone = functools.partial(np.multiply, self._by_zone)
            kinds.append(
                ([m.through(by_zone) for m in own.seen(self.band, self._far)], self._beyond)
            )
        if self._leak.nnz:
            leaked = functools.partial(graph.matrix_product, self._leak)
            kinds.append(
                ([m.through(leaked).scaled(own.shares[self.band]) for m in numbers], self._is_faint)
            )
        parts = [
            MapSum.sum(
                m.scaled(graph.dot(light, shares)) for m, light in zip(maps, lights, strict=True)
            )
            for maps, shares in kinds
        ]
        if not any(graph.is_free(values) for part in parts for _, values in part.terms):
            yield from parts
            return
        plain = own.seen(self.band, PSF())
        for part, (_, shares) in zip(parts, kinds, strict=True):
            layers = zip(plain, lights, strict=True)
            unspread = MapSum.sum(m.scaled(graph.dot(light, shares)) for m, light in layers)
            yield self._cheapest(part, unspread, blend, member)

    def _cheapest(self, right: MapSum, unspread: MapSum, blend: Blend, member: int) -> MapSum:
        """Spreading a free shape takes most of a step. Where that gives little light, it is enough
        to keep the factor that the PSF puts on each pixel in the member's draws."""
        if not unspread.terms:
            return right
        points = blend.layout[member].copy()
        points[:, blend.free :] = np.inf if member else -np.inf
        table = np.nan_to_num(blend.function([right.values(), unspread.values()]).table(points))
        wanted, plain = np.split(table, 2, axis=1)
        ratios = np.sum(wanted * plain, axis=0) / (np.sum(plain**2, axis=0) + 1e-300)
        squares = np.mean(np.sum((wanted - ratios * plain) ** 2 / self._variances, axis=1))
        return (
            unspread.through(lambda values: values * ratios) if squares <= _CHI_SQUARED else right
        )


def _leak(
    one: FittedMap,
    surface: Surface,
    wings: Wings,
    radius: float,
    pixels: Integers,
    others: Integers,
) -> Any:
    """A matrix from the `others` among `pixels` to the fitted ones in their windows."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    targets = lit_first(one)
    inside, outside = (
        KDTree(surface.centers(own) / surface.side) for own in (targets, pixels[others])
    )
    pairs = inside.sparse_distance_matrix(outside, radius, output_type="ndarray")
    shares = wings.shares_at(pairs["v"]) * one.sky.exposure[targets[pairs["i"]]] / one.exposure
    return csr_array((shares, (pairs["i"], others[pairs["j"]])), (targets.size, pixels.size))
