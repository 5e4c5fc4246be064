"""A model's light in the maps of one scene, as formulas of its θ.

A *scene* is the maps that have the same sources. A source's flux is its counts over all of them,
each at its mean exposure.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..likelihood.map_component import MapComponent
from ..model import graph
from ..model.laws.law import converged_sum
from ..model.laws.quadrature import FARTHEST
from ..model.shapes.map_sum import MapSum
from ..psf.tables import PSF

# Panels in ln S beyond the knots, on which a law's integral is good to 1e-4.
_TAILS = np.array([0, 2, 6, 14, 30, 80, 300, 2e3, 2e4, 1e6, FARTHEST])


def scenes_of(likelihood: BaseLikelihood) -> list[list[str]]:
    names = list(likelihood.maps)
    return [names] if likelihood.assembly.has_same_sources else [[name] for name in names]


def lit_first(one: FittedMap) -> Integers:
    """The unmasked pixels, in the order that the chain has them."""
    pixels = np.flatnonzero(one.kept)
    return pixels[np.argsort(one.sky.counts[pixels] == 0, kind="stable")]


def _reordered(own: MapComponent, summed: MapSum) -> MapSum:
    order = np.argsort(own.pixels)
    places = order[np.searchsorted(own.pixels, lit_first(own.fitted), sorter=order)]
    return summed.through(lambda values: graph.take(values, places))


def smooth_light(likelihood: BaseLikelihood, band: str) -> MapSum:
    """The mean counts from a map's smooth components."""
    parts = (likelihood.assembly.components[band, name] for name in likelihood.maps[band].smooth)
    return MapSum.sum(
        _reordered(own, own.template()).added_up().scaled(own.amplitude) for own in parts
    )


@dataclass(frozen=True, eq=False)
class Emitter:
    """A population. Its sources are the sum of one or more *layers*, each with one law."""

    name: str
    holders: Sequence[MapComponent | None]
    """For each band."""

    @classmethod
    def all_in(cls, likelihood: BaseLikelihood, bands: Sequence[str]) -> list["Emitter"]:
        names = dict.fromkeys(name for band in bands for name in likelihood.maps[band].populations)
        components = likelihood.assembly.components
        return [cls(name, [components.get((band, name)) for band in bands]) for name in names]

    @property
    def lead(self) -> MapComponent:
        return next(filter(None, self.holders))

    @functools.cached_property
    def _brightness(self) -> Any:
        return graph.positive(sum(own.brightness for own in self.holders if own))

    @functools.cached_property
    def shares(self) -> list[Any]:
        """Each band's share of a source's counts."""
        return [own.brightness / self._brightness if own else 0.0 for own in self.holders]

    @property
    def flux_a_count(self) -> Any:
        """From a source's counts to the flux that its law is quoted in."""
        return 1 / (self._brightness * self.lead.quoted_exposure)

    def lights(self, knots: Floats) -> Iterator[Any]:
        """For each layer, its law's light at zero and at each of `knots`.

        A flux between two is shared out so that ΣS and ΣS² stay. What lies at zero is smooth. A
        source that is brighter than the last knot is put there.
        """
        logs = np.log(knots)
        # A panel across a knot would share its light out unevenly, and roughen the density of θ.
        edges = np.concatenate([logs[0] - _TAILS, logs, logs[-1] + _TAILS])
        for layer in self.lead.layers:
            u, log_numbers = layer.law.nodes(
                layer.at_brightness(self._brightness)[1], edges, 0, np.inf
            )
            light = np.exp(log_numbers + (capped := np.minimum(u, logs[-1])))
            places = graph.locate(np.exp(capped), np.append(0, knots))
            yield graph.deposit(places, light, knots.size + 1) + 0.0 * converged_sum(light, u)

    def _in_layers(self, summed: MapSum, pixels: Integers) -> list[MapSum]:
        """A masked pixel's sources have the distances of the nearest fitted one's."""
        from scipy.spatial import KDTree

        fitted = self.lead.fitted
        if self.name not in fitted.layers:
            return [summed]
        directions = functools.partial(fitted.sky.geometry.galactic_vectors)
        nearest = KDTree(directions(np.flatnonzero(fitted.kept))).query(directions(pixels))[1]
        weights = fitted.layers[self.name].maps(nearest)
        return [summed.through(functools.partial(np.multiply, own)) for own in weights]

    def _numbers(self, own: MapComponent, shape: MapSum, pixels: Integers, power: int) -> MapSum:
        """The factor on the law in each pixel, times a `power` of the relative exposure."""
        factors = (own.fitted.sky.exposure[pixels] / own.fitted.exposure) ** (1 + power)
        template = own.fitted.template(self.name, shape, pixels).added_up()
        amplitude = graph.not_negative(own.at_brightness(self._brightness)[0])
        return template.through(lambda values: values * factors).scaled(amplitude)

    def seen(self, band: int, psf: PSF | None = None) -> list[MapSum]:
        """For each layer, the mean counts in a band's pixels from a unit of its law's light, by
        default through the band's own PSF."""
        if (own := self.holders[band]) is None:
            return [MapSum([]) for _ in self.lead.layers]
        pixels = lit_first(own.fitted)
        counts = self._numbers(
            own, _reordered(own, own.scattered(psf or own.fitted.psf)), pixels, 1
        )
        return self._in_layers(counts.scaled(self.shares[band]), pixels)

    def numbers(self, pixels: Integers) -> list[MapSum]:
        """For each layer, the factor on its law in any pixels. It is zero where it has no value."""
        parts, left, order = [], np.ones(pixels.size, dtype=bool), np.argsort(pixels)
        for own in filter(None, self.holders):
            places = order[own.fitted.have_values(self.name, pixels[order]) & left[order]]
            if places.size:
                slots = np.full(pixels.size, places.size)
                slots[places], left[places] = np.arange(places.size), False
                summed = self._numbers(own, own.shape_on(pixels[places]), pixels[places], 0)
                parts.append(summed.through(functools.partial(_spread_out, slots=slots)))
        return self._in_layers(MapSum.sum(parts), pixels)


def _spread_out(values: Any, slots: Integers) -> Any:
    return graph.take(graph.stack([values, 0.0]), slots)
