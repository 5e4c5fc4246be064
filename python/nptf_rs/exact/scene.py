"""A scene laid out for the core: where sources may lie, and the formulas that it reads."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..model import graph
from ..model.shapes.map_sum import MapSum
from . import optics
from .blend import Blend, Member
from .emitters import Emitter, lit_first, smooth_light
from .faint_light import FaintLight
from .resolution import Resolution, resolution_for
from .survey import survey_of

# A source in a pixel this near the edge of its window gives the fitted pixels nothing to speak of.
_IDLE_RIM = 0.4
# The share of the births that is proposed evenly, wherever the draws had no sources.
_EVEN_BIRTHS = 0.01
_NO_PIXEL = 2**32 - 1
_STREAM_WIDTH = 1.45


def names_in(other: BaseLikelihood, likelihood: BaseLikelihood) -> dict[str, str]:
    """For each map of `likelihood`, the name of the map with the same data in `other`."""
    names, left = {}, dict(other.maps)
    for name, one in likelihood.maps.items():
        alike = [key for key in sorted(left, key=name.__ne__) if _have_same_data(one, left[key])]
        if not alike:
            raise InputError(
                "the two fits must have the same counts, with pixels in the same order"
            )
        names[name] = alike[0]
        del left[alike[0]]
    return names


def _have_same_data(one: FittedMap, other: FittedMap) -> bool:
    first, second = (own.sky.counts[own.kept] for own in (one, other))
    return np.array_equal(one.kept, other.kept) and np.array_equal(first, second)


class Scene:
    """Maps that have the same sources. They are named as in the last member that has sources."""

    def __init__(
        self,
        blend: Blend,
        lead: Member,
        bands: list[str],
        resolution: Resolution | None,
        has_tables: bool,
    ) -> None:
        self.scales = [_scale_in(lead, band) for band in bands]
        self.blend, self.bands = blend, bands
        self.maps = [lead.likelihood.maps[band] for band in bands]
        names = (names_in(own.likelihood, lead.likelihood) for own in blend.members)
        self._names = [[own[band] for band in bands] for own in names]
        self.emitters = [
            (place, emitter)
            for place, (member, names) in enumerate(zip(blend.members, self._names, strict=True))
            if member.has_sources
            for emitter in Emitter.all_in(member.likelihood, names)
        ]
        """Each with its member."""
        self.surface, self.resolution = optics.surface_of(self.maps), resolution
        if self.emitters and resolution is None:
            pairs = zip(blend.members, self._names, strict=True)
            samples = [
                (own.likelihood, names, own.draws) for own, names in pairs if own.has_sources
            ]
            scaled = zip(self.maps, self.scales, strict=True)
            survey = survey_of(samples, [optics.at_scale(one, own.least) for one, own in scaled])
            self.resolution = resolution_for(survey, self.maps, self.surface, self.scales)
        if self.resolution and not has_tables:
            self.resolution = dataclasses.replace(self.resolution, tables=[], within_rim=0)
        self.pixels, self.reach = self._source_pixels()

    def _source_pixels(self) -> tuple[Integers, list[int]]:
        """Those near enough to the fitted ones, and how many of them each cell needs."""
        from scipy.spatial import KDTree

        if (own := self.resolution) is None:
            return np.empty(0, np.int64), []
        radii = np.max(own.radii, axis=0)
        radii = np.maximum(np.minimum(radii, radii[own.last_likely]) - _IDLE_RIM, 0.01)
        radii[: own.within_rim] = np.minimum(radii[: own.within_rim], own.rim)
        is_known = [one.zone_numbers is None or one.zone_numbers >= 0 for one in self.maps]
        is_fitted = np.any([one.kept for one in self.maps], axis=0)
        fitted = np.flatnonzero(is_fitted)
        others = np.flatnonzero(functools.reduce(np.logical_and, is_known, ~is_fitted))
        inside, outside = (
            self.surface.centers(pixels) / self.surface.side for pixels in (fitted, others)
        )
        # Most of a sky lies far outside the box around the fitted pixels, and needs no search.
        box = inside.min(axis=0) - radii[-1], inside.max(axis=0) + radii[-1]
        near = np.all((outside >= box[0]) & (outside <= box[1]), axis=1)
        gaps = KDTree(inside).query(outside[near], distance_upper_bound=radii[-1] + 1)[0]
        firsts = np.append(0 * fitted, np.searchsorted(radii, gaps))
        order = np.argsort(firsts, kind="stable")
        reach = np.searchsorted(firsts[order], np.arange(radii.size), side="right")
        return np.append(fitted, others[near])[order[: reach[-1]]], reach.tolist()

    @functools.cached_property
    def _lights(self) -> list[list[Any]]:
        """By emitter and layer, with the member's weight."""
        knots = self.resolution.knots if self.resolution else np.empty(0)
        return [
            [self.blend.weights[m] * light for light in own.lights(knots)]
            for m, own in self.emitters
        ]

    def faint_light(self, band: int) -> MapSum:
        """The mean counts from all that is not followed source by source."""
        if self.resolution is None:
            return MapSum([])
        seeing = self.maps[band], self.surface, self.scales[band]
        faint = FaintLight(*seeing, self.resolution, band, self.pixels, self.reach[0])
        emitters = zip(self.emitters, self._lights, self._numbers, strict=True)
        return MapSum.sum(
            part
            for (member, own), lights, numbers in emitters
            for part in faint.of(own, lights, numbers, self.blend, member)
        )

    @functools.cached_property
    def _numbers(self) -> list[list[MapSum]]:
        """By emitter and layer."""
        return [own.numbers(self.pixels) for _, own in self.emitters]

    def smooth_mean(self, band: int) -> Any:
        parts = [self.faint_light(band)]
        for member, names, weight in zip(
            self.blend.members, self._names, self.blend.weights, strict=True
        ):
            parts.append(smooth_light(member.likelihood, names[band]).scaled(weight))
            for own in (
                () if member.has_sources else Emitter.all_in(member.likelihood, [names[band]])
            ):
                pairs = zip(own.seen(0), own.lights(np.array([1e8, 1e9])), strict=True)
                parts += [seen.scaled(weight * graph.total(light)) for seen, light in pairs]
        summed = MapSum.sum(parts)
        return summed.values() if summed.terms else np.zeros(self.maps[band].sky.n_pixels)

    def populations(self) -> Iterator[SimpleNamespace]:
        """As the core takes them, but with formulas in place of steps."""
        fluxes = self.resolution.fluxes if self.resolution else np.empty(0)
        ends, by_cell = np.unique(self.reach, return_inverse=True)
        prefixes = [(np.arange(self.pixels.size) < end).astype(float) for end in ends]
        parts = zip(self.emitters, self._lights, self._numbers, self.spectra[1], strict=True)
        for (member, _), lights, layers, spectrum in parts:
            terms = [
                [values, weight * (graph.section(light, 1, 1 + fluxes.size) / fluxes)]
                for summed, light in zip(layers, lights, strict=True)
                for weight, values in summed.terms
            ]
            totals = sum(
                table * graph.take(graph.stack([graph.dot(values, p) for p in prefixes]), by_cell)
                for values, table in terms
            )
            typical = _typical(MapSum.sum(layers), self.blend.members[member].draws)
            yield SimpleNamespace(spectrum=spectrum, terms=terms, totals=totals, typical=typical)

    @functools.cached_property
    def spectra(self) -> tuple[list[Any], list[int]]:
        """The different ones, and each emitter's place among them."""
        formulas = [graph.stack(own.shares) for _, own in self.emitters]
        if len(self.bands) == 1 or not formulas:
            return formulas[:1], [0] * len(formulas)
        points = np.random.default_rng(0).normal(0, 0.7, (6, self.blend.size))
        tables = np.split(self.blend.function(formulas).table(points), len(formulas), axis=1)
        firsts = [
            next(i for i, other in enumerate(tables) if np.allclose(own, other, 1e-12, 0, True))
            for own in tables
        ]
        distinct, places = np.unique(firsts, return_inverse=True)
        return [formulas[first] for first in distinct], places.tolist()

    @functools.cached_property
    def wings(self) -> list[optics.Wings]:
        """By band, at the typical scale."""
        pairs = zip(self.maps, self.scales, strict=True)
        return [optics.Wings(one, self.surface, own.typical) for one, own in pairs]

    @property
    def sigma(self) -> float:
        """Of the sharpest PSF, in pixel sides."""
        return min((own.sigma for own in self.wings if not own.is_perfect), default=0.0)

    def described(self) -> SimpleNamespace:
        """As the core takes it, but with formulas in place of steps."""
        own = self.resolution or Resolution([1.0], [[]] * len(self.maps), [], 0, 0.0, 0, 0, 0.0)
        corners = self.surface.corners(self.pixels) if self.pixels.size else np.empty((0, 4, 3))
        middles = (corners + np.roll(corners, -1, axis=1)) / 2
        across = self.surface.pixels_at(1.3 * middles - 0.3 * corners.mean(axis=1, keepdims=True))
        places = np.full(self.surface.size + 1, _NO_PIXEL, np.uint32)
        places[self.pixels] = np.arange(self.pixels.size)
        # A stream is about as wide as a source's flux can vary with one choice of birthplaces.
        ranges = (
            np.log(own.edges[:-1])
            // np.log(_STREAM_WIDTH)
            * (np.arange(len(self.reach)) < len(own.tables))
        )
        tables = [table for table, _ in own.tables] + [-1] * (len(self.reach) - len(own.tables))
        firsts = np.flatnonzero(np.diff([ranges, tables, self.reach], prepend=np.nan).any(axis=0))
        return SimpleNamespace(
            **vars(own) | {"edges": np.array(own.edges)},
            corners=corners,
            neighbours=places[across],
            reach=self.reach,
            streams=[*firsts.tolist(), len(self.reach)],
            width=self.sigma,
            bands=[self._band(band, np.array(radii)) for band, radii in enumerate(own.radii)],
            spectra=self.spectra[0],
            populations=list(self.populations()),
        )

    def _band(self, band: int, radii: Floats) -> SimpleNamespace:
        one = self.maps[band]
        pixels, farthest = lit_first(one), 2.0 ** math.ceil(math.log2(radii.max(initial=0) + 2))
        zones = 0 * self.pixels if one.zone_numbers is None else one.zone_numbers[self.pixels]
        return SimpleNamespace(
            corners=self.surface.corners(pixels),
            exposures=one.sky.exposure[pixels] / one.exposure,
            counts=np.trim_zeros(one.sky.counts[pixels], "b").astype(float),
            smooth=self.smooth_mean(band),
            width=self.scales[band].width,
            beams=[
                [optics.beam(own, self.surface, farthest, scale) for own in optics.profiles_of(one)]
                for scale in np.exp(optics.log_scales(one))
            ],
            zones=np.maximum(zones, 0).astype(np.uint32),
            radii=radii,
        )


def _scale_in(member: Member, band: str) -> optics.Scale:
    if (scale := member.likelihood.assembly.psf_scales.get(band)) is None:
        return optics.Scale()
    draws = graph.Function([scale]).table(member.draws)
    width = graph.locate(np.log(scale), optics.log_scales(member.likelihood.maps[band]))
    return optics.Scale(draws.min(), float(np.median(draws)), draws.max(), width)


def _typical(numbers: MapSum, draws: Floats) -> Floats:
    """Where births are proposed: the mean over some draws of where the sources are."""
    function, total = graph.Function([numbers.values()]), np.zeros(1)
    for theta in draws:
        values = np.abs(np.nan_to_num(function(theta)[0], posinf=0))
        total = total + values / (values.sum() + 1e-300) / len(draws)
    return total + _EVEN_BIRTHS / values.size
