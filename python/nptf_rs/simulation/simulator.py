"""A likelihood, made ready to draw many skies from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arguments.values import Flags, Floats, Integers, columns_alike
from ..likelihood.assembly import Assembly
from ..likelihood.fitted_map import FittedMap
from ..likelihood.map_component import MapComponent
from ..likelihood.psf_scale import scale_range
from ..model import graph
from ..model.over_distances import OverDistances
from ..model.shapes.map_sum import MapSum
from ..psf.tables import PSF
from .reach import around, least_shares, reach_of
from .sight_lines import SightLines
from .sources import Population

# Over all bands. The maps at the last θ are kept for the next sky, unless they are larger.
_MAX_KEPT_PIXELS = 1_000_000


@dataclass(frozen=True)
class _Zone:
    """Some of a scene's pixels, by their places, which have one PSF in each band."""

    places: Any
    psfs: list[PSF]
    least_shares: Floats | None
    _sight_lines: dict[str, SightLines] = field(default_factory=dict)

    def sight_lines(self, lead: MapComponent, pixels: Integers) -> SightLines | None:
        if isinstance(lead.law, OverDistances) and lead.name not in self._sight_lines:
            self._sight_lines[lead.name] = SightLines(lead.law, lead.fitted.sky.geometry, pixels)
        return self._sight_lines.get(lead.name)


def _widest_scale(one: FittedMap) -> float:
    return scale_range(one.psf_scale)[1] if one.psf_scale else 1.0


class _Scene:
    """Maps that have the same sources. `valid` says where each has an exposure and its shapes."""

    def __init__(
        self,
        assembly: Assembly,
        valid: dict[str, Flags],
        only_fitted: bool,
        stand_ins: Mapping[PSF, PSF],
    ) -> None:
        self.maps = [assembly.maps[name] for name in valid]
        self.names, self.valid = list(valid), list(valid.values())
        targets = [one.kept for one in self.maps] if only_fitted else self.valid
        self.targets = [np.flatnonzero(each) for each in targets]
        self.slots = np.zeros((len(targets), targets[0].size + 1), np.int32)
        """Each pixel's place among the targets, from 1, or else 0. The last is for pixel -1."""
        for slots, own in zip(self.slots, self.targets, strict=True):
            slots[own] = np.arange(1, own.size + 1)
        self.widest = list(map(_widest_scale, self.maps))
        """The zones' PSFs have this scale, and a narrower one draws their photons in."""
        # Photons are drawn at the highest exposure, and kept with their pixel's share of that.
        self.highest, self.chances = [], []
        self.pixels, self.zones = self._divided(only_fitted, stand_ins)
        for one, target in zip(self.maps, self.targets, strict=True):
            factors = one.sky.exposure[target] / one.exposure
            self.highest.append(factors.max())
            self.chances.append(np.append(0, factors / factors.max()))

    def _divided(
        self, only_fitted: bool, stand_ins: Mapping[PSF, PSF]
    ) -> tuple[Integers, list[_Zone]]:
        pixels = np.flatnonzero(np.any(self.valid, axis=0))
        numbers = np.array(
            [
                0 * pixels if one.zone_numbers is None else one.zone_numbers[pixels]
                for one in self.maps
            ]
        )
        parts = []
        for zone, places in columns_alike(numbers):
            if zone.min() < 0 or not any(one.populations for one in self.maps):
                continue
            psfs = [one.psf.of_zone(own) for one, own in zip(self.maps, zone, strict=True)]
            psfs = [
                stand_ins.get(psf, psf) if widest == 1 else psf.widened(widest)
                for psf, widest in zip(psfs, self.widest, strict=True)
            ]
            own, least = pixels[places], None
            if only_fitted:
                pairs = zip(self.maps, psfs, strict=True)
                least = np.array([least_shares(one.sky, psf, own, one.kept) for one, psf in pairs])
                own, least = own[least.min(axis=0) < 1], least[:, least.min(axis=0) < 1]
            parts.append((own, psfs, least))
        ends = np.cumsum([0, *(own.size for own, *_ in parts)])
        zones = [_Zone(slice(*ends[i : i + 2]), *part[1:]) for i, part in enumerate(parts)]
        return np.concatenate([pixels[:0], *(own for own, *_ in parts)]), zones


class Simulator:
    """With `only_fitted`, it draws only what can reach the unmasked pixels. Photons are
    scattered by any `stand_ins` in place of the fit's own PSFs."""

    def __init__(
        self, assembly: Assembly, only_fitted: bool, stand_ins: Mapping[PSF, PSF] | None = None
    ) -> None:
        self.assembly, self.only_fitted, self.stand_ins = assembly, only_fitted, stand_ins or {}
        self._prepared: tuple[list[_Scene], graph.Function] | None = None
        self._last: tuple[bytes, list[_Scene], list[Floats]] | None = None

    def draw(self, theta: Floats, rng: np.random.Generator) -> dict[str, Integers]:
        """For each of the fit's maps, a flat one, or with `only_fitted` its unmasked pixels."""
        with np.errstate(all="ignore"):
            last = self._last
            if last is None or last[0] != theta.tobytes():
                last = theta.tobytes(), *self._at(theta)
                size = sum(pixels.size for scene in last[1] for pixels in scene.targets)
                self._last = last if self.only_fitted or size <= _MAX_KEPT_PIXELS else None
            values = iter(last[2])
            maps: dict[str, Integers] = {}
            for scene in last[1]:
                maps |= dict(zip(scene.names, self._draw_scene(scene, values, rng), strict=True))
        return maps

    def has_drawn(self, theta: Floats) -> bool:
        return self._last is not None and self._last[0] == theta.tobytes()

    def _at(self, theta: Floats) -> tuple[list[_Scene], list[Floats]]:
        if self.only_fitted:
            if self._prepared is None:
                self._prepared = self._prepare(theta)
            scenes, function = self._prepared
        else:
            scenes, function = self._prepare(theta)
        return scenes, function(theta)

    def _prepare(self, theta: Floats) -> tuple[list[_Scene], graph.Function]:
        assembly, shapes, valid = self.assembly, {}, {}
        if not self.only_fitted:
            values = assembly.space.values(theta)
            shapes = {key: own.whole_shape(values) for key, own in assembly.components.items()}
        for map_name, fitted in assembly.maps.items():
            sky, pixels = fitted.sky, self._candidates(fitted)
            is_valid = np.isfinite(exposure := sky.exposure[pixels]) & (exposure > 0)
            is_valid &= ~sky.geometry.is_off_sky()[pixels]
            for name in fitted.model:
                is_valid &= (
                    np.isfinite(shapes[map_name, name])
                    if shapes
                    else fitted.have_values(name, pixels)
                )
            valid[map_name] = np.zeros(sky.geometry.size, bool)
            valid[map_name][pixels] = is_valid
        groups = [valid] if assembly.has_same_sources else [{k: v} for k, v in valid.items()]
        scenes = [_Scene(assembly, group, self.only_fitted, self.stand_ins) for group in groups]

        def shape_on(map_component: MapComponent, pixels: Integers) -> MapSum:
            if self.only_fitted:
                return map_component.shape_on(pixels, allows_gaps=map_component.is_population)
            return MapSum.of(shapes[map_component.map_name, map_component.name][pixels])

        outputs = [each for scene in scenes for each in self._formulas(scene, shape_on)]
        return scenes, graph.Function(outputs)

    def _candidates(self, fitted: FittedMap) -> Integers:
        """The rising pixels of a map whose sources might matter."""
        if not self.only_fitted or not fitted.sky.nside:
            return np.arange(fitted.kept.size)
        maps = self.assembly.maps.values() if self.assembly.has_same_sources else [fitted]
        reaches = [
            reach_of(self.stand_ins.get(psf, psf)) * _widest_scale(one)
            for one in maps
            for psf, _ in one.psf.zones(one.sky.geometry)
        ]
        return around(fitted.sky.geometry, np.any([one.kept for one in maps], axis=0), max(reaches))

    def _holders(self, scene: _Scene) -> Iterator[list[MapComponent | None]]:
        """For each population, its place in each band."""
        for name in dict.fromkeys(name for one in scene.maps for name in one.populations):
            yield [self.assembly.components.get((band, name)) for band in scene.names]

    def _formulas(self, scene: _Scene, shape_on: Any) -> Iterator[Any]:
        """What `_draw_scene` reads, in order."""
        for band, fitted, pixels in zip(scene.names, scene.maps, scene.targets, strict=True):
            parts = [
                fitted.template(p.name, shape_on(p, pixels), pixels).scaled(p.amplitude)
                for p in (self.assembly.components[band, name] for name in fitted.smooth)
            ]
            yield MapSum.sum(parts).values() if parts else np.zeros(pixels.size)
        yield graph.stack([self.assembly.psf_scales.get(band, 1.0) for band in scene.names])
        for holders in self._holders(scene):
            pairs = zip(holders, scene.highest, strict=True)
            brightness = [own.brightness * highest if own else 0.0 for own, highest in pairs]
            parts, places, left = [], [], np.ones(scene.pixels.size, dtype=bool)
            for own, valid in zip(holders, scene.valid, strict=True):
                if own and (fresh := np.flatnonzero(left & valid[scene.pixels])).size:
                    pixels, fitted = scene.pixels[fresh], own.fitted
                    amplitude, columns = own.at_brightness(sum(brightness))
                    template = fitted.template(own.name, shape_on(own, pixels), pixels).values()
                    parts.append(
                        template * (fitted.sky.exposure[pixels] / fitted.exposure) * amplitude
                    )
                    places.append(fresh)
                    left[fresh] = False
            order = np.argsort(np.concatenate([*places, np.flatnonzero(left)]))
            yield graph.take(graph.stack([*parts, np.zeros(left.sum())]), order)
            yield from (graph.stack(brightness), graph.stack(columns))

    def _draw_scene(
        self, scene: _Scene, values: Iterator[Floats], rng: np.random.Generator
    ) -> list[Integers]:
        size = scene.valid[0].size
        counts = [rng.poisson(np.maximum(next(values), 0)) for _ in scene.maps]
        shrinkages = (next(values) / scene.widest).astype(np.float32)
        for holders in self._holders(scene):
            lead = next(filter(None, holders))
            abundance, brightness, columns = (next(values) for _ in range(3))
            abundance, shares = np.fmax(abundance, 0), brightness / brightness.sum()
            arrived = [np.zeros(1 + own.size, dtype=np.int64) for own in counts]
            for zone in scene.zones:
                where = scene.pixels[zone.places], abundance[zone.places], zone.least_shares
                lines = zone.sight_lines(lead, where[0])
                population = Population(lead.name, lead.law, list(columns), shares, *where, lines)
                optics = zone.psfs, shrinkages, scene.maps[0].sky
                for band, landed in population.arrivals(*optics, rng):
                    slots = scene.slots[band].take(landed).astype(np.intp)
                    if self.only_fitted:
                        slots *= rng.random(slots.size) < scene.chances[band].take(slots)
                    arrived[band] += np.bincount(slots, minlength=arrived[band].size)
            for own, photons, chances in zip(counts, arrived, scene.chances, strict=True):
                own += photons[1:] if self.only_fitted else rng.binomial(photons[1:], chances[1:])
        if self.only_fitted:
            return counts
        maps = np.zeros((len(counts), size), dtype=np.int64)
        for whole, target, own in zip(maps, scene.targets, counts, strict=True):
            whole[target] = own
        return list(maps)
