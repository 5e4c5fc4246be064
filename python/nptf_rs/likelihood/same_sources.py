"""Energy bands that hold the same sources, in the form that the kernel takes.

Pixels that have the same bands unmasked, and the same PSFs, are one *patch* with one kernel.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from ..arguments.values import Floats, Integers, columns_alike
from ..model import graph
from ..model.parameters import ParameterSpace
from ..psf.bands import Blend, are_alike, blends
from ..psf.tables import PSF
from ..runtime.hardware import instruction_set
from .band_checks import caution_about_psfs, caution_about_spectra, check_affordable
from .fitted_map import FittedMap, kernel_values
from .map_component import MapComponent, by_population
from .wings import Sources, redistribute

_SPECTRUM_PROBES = 6
# In a brighter pixel, a second spectrum for the core of the PSF would take most of a call.
_MAX_COUNT_FOR_CORES = 250


@dataclass(frozen=True)
class _Spectrum:
    """The populations of a patch that have one spectrum."""

    populations: Sequence[str]
    psf: PSF
    blend: Blend | None
    """`None` if the bands have one PSF."""


@dataclass(frozen=True)
class _Patch:
    """One without `spectra` has no sources, and is of one band."""

    bands: list[str]
    pixels: Integers
    spectra: list[_Spectrum]
    totals: range | None = None
    """The counts that its pixels were chosen for, if they were."""

    def counts(self, maps: Mapping[str, FittedMap]) -> list[Floats]:
        return [maps[band].sky.counts[self.pixels] for band in self.bands]


class SameSources:
    def __init__(
        self,
        maps: Mapping[str, FittedMap],
        components: Mapping[tuple[str, str], MapComponent],
        space: ParameterSpace,
    ) -> None:
        self.maps, self.components, self.populations = (
            maps,
            components,
            by_population(components),
        )
        thetas = np.vstack(
            [space.prior_transform(np.full(space.ndim, 0.5)), space.probes(_SPECTRUM_PROBES)]
        )
        self._typical: dict[str, Floats] = {}
        groups, most = self._grouped(thetas), len(_core.MAX_BAND_COUNTS)
        self.groups, self.as_smooth = groups[:most], [name for own in groups[most:] for name in own]
        self.caution = caution_about_spectra(self.as_smooth) or caution_about_psfs(
            maps, len(groups)
        )
        self.patches = [patch for part in self._parts() for patch in self._patches(*part)]
        self.kernels, self.max_count = self.kernels_for(maps), self.brightest(maps)

    def brightest(self, maps: Mapping[str, FittedMap]) -> int:
        """The most counts in a pixel, over the bands in which it is unmasked."""
        return max(int(np.sum(patch.counts(maps), axis=0).max()) for patch in self.patches)

    def _brightness(self, name: str, bands: Sequence[str]) -> list[Any]:
        holders = self.populations[name]
        return [holders[band].brightness if band in holders else 0.0 for band in bands]

    def _grouped(self, thetas: Floats) -> list[list[str]]:
        """Populations whose shares of the bands agree at every θ that is tried."""
        groups: list[tuple[Floats, list[str]]] = []
        for name in self.populations:
            shares = graph.Function(self._brightness(name, list(self.maps))).table(thetas)
            shares /= shares.sum(axis=1, keepdims=True)
            self._typical[name] = np.where(np.isfinite(shares[0]), np.abs(shares[0]), 1.0)
            for known, names in groups:
                if np.allclose(shares, known, rtol=1e-12, atol=0, equal_nan=True):
                    names.append(name)
                    break
            else:
                groups.append((shares, [name]))
        return [names for _, names in groups]

    def _parts(self) -> list[tuple[Integers, Integers]]:
        """Each band's zone of the PSF, or -1 where it is masked, and the pixels that have those."""
        fitted = list(self.maps.values())
        pixels = np.flatnonzero(np.any([one.kept for one in fitted], axis=0))
        zones = [0 if one.zone_numbers is None else one.zone_numbers[pixels] for one in fitted]
        kinds = np.array(
            [np.where(one.kept[pixels], own, -1) for one, own in zip(fitted, zones, strict=True)]
        )
        return [(kind, pixels[places]) for kind, places in columns_alike(kinds)]

    def _patches(self, zones: Integers, pixels: Integers) -> list[_Patch]:
        names, places = list(self.maps), np.flatnonzero(zones >= 0).tolist()
        bands = [names[place] for place in places]
        psfs = [
            one.psf.of_zone(max(zone, 0))
            for one, zone in zip(self.maps.values(), zones, strict=True)
        ]
        lit = {
            tuple(group): [p for p in places if names[p] in self.populations[group[0]]]
            for group in self.groups
        }
        lit = {group: own for group, own in lit.items() if own}
        if not lit:
            return [_Patch([band], pixels, []) for band in bands]

        def spectra(parts: int) -> Iterator[_Spectrum]:
            for group, own in lit.items():
                if are_alike([psfs[place] for place in own]):
                    yield _Spectrum(group, psfs[own[0]], None)
                    continue
                shares = self._typical[group[0]][places] + 1e-12
                yield from (_Spectrum(group, b.psf, b) for b in blends(psfs, places, shares, parts))

        whole = _Patch(bands, pixels, list(spectra(1)))
        if len(lit) > 1 or whole.spectra[0].blend is None:
            return [whole]
        # The kernel's second spectrum is free, and can be that of the sources' cores.
        is_bright = np.sum(whole.counts(self.maps), axis=0) > _MAX_COUNT_FOR_CORES
        both = [
            _Patch(bands, pixels[~is_bright], list(spectra(2)), range(_MAX_COUNT_FOR_CORES + 1)),
            _Patch(bands, pixels[is_bright], whole.spectra, range(_MAX_COUNT_FOR_CORES + 1, 2**62)),
        ]
        return [patch for patch in both if patch.pixels.size]

    def serves(self, maps: Mapping[str, FittedMap]) -> bool:
        """Whether other counts would be cut into the same patches."""
        totals = ((np.sum(p.counts(maps), axis=0), p.totals) for p in self.patches if p.totals)
        return all(int(own.min()) in span and int(own.max()) in span for own, span in totals)

    def kernels_for(self, maps: Mapping[str, FittedMap]) -> list[Any]:
        """One for each patch. `maps` may have other counts than the fit's own."""
        kernels: list[Any] = []
        for patch in self.patches:
            bands = [maps[band] for band in patch.bands]
            counts = patch.counts(maps)
            exposures = [one.break_factors(patch.pixels) for one in bands]
            if not patch.spectra:
                psf = PSF().as_lists()
                kernels.append(
                    _core.Kernel(counts[0], (1, []), psf, (exposures[0], 0), instruction_set())
                )
                continue
            check_affordable(np.sum(counts, axis=0), patch.pixels, len(patch.spectra))
            spectra = [
                (
                    [
                        form
                        for name in own.populations
                        for form in self._lead(name, patch).fitted.kernel_forms(name)
                    ],
                    own.psf.as_lists(),
                )
                for own in patch.spectra
            ]
            steepness = max(one.steepness for one in bands)
            kernels.append(
                _core.BandKernel(counts, spectra, (exposures, steepness), instruction_set())
            )
        return kernels

    def order(self, band: str) -> Integers:
        """A band's unmasked pixels, patch after patch, as each one's kernel visits them."""
        parts = zip(self.patches, self.kernels, strict=True)
        return np.concatenate([p.pixels[kernel.order()] for p, kernel in parts if band in p.bands])

    def _lead(self, name: str, patch: _Patch) -> MapComponent:
        """The band that speaks for a population."""
        return next(own for band, own in self.populations[name].items() if band in patch.bands)

    def _numbers(self, lead: MapComponent, patch: _Patch, is_blended: bool) -> list[Any]:
        """A population's for the kernel, and then through each band's own PSF if those differ."""
        if not is_blended or lead.name not in lead.fitted.seen:
            return [lead.numbers(lead.fitted.psf)]
        # A band without a profile has no other numbers.
        psfs = [self.maps[band].psf for band in patch.bands]
        own = [lead.numbers(psf if psf.profile else None) for psf in psfs]
        shares = self._typical[lead.name][[list(self.maps).index(b) for b in patch.bands]] + 1e-12
        return [graph.combine(shares / shares.sum(), own), *own]

    def inputs(self, smooth_means: Mapping[str, Any]) -> list[tuple[Any, list[Any]]]:
        """The parameters and the maps of each kernel. Each mean is in its band's `order`."""
        starts, inputs = dict.fromkeys(self.maps, 0), []
        for patch in self.patches:
            spans = {band: (starts[band], starts[band] + patch.pixels.size) for band in patch.bands}
            starts |= {band: end for band, (_, end) in spans.items()}
            inputs.append(self._inputs(patch, spans, smooth_means))
        return inputs

    def _inputs(
        self, patch: _Patch, spans: Mapping[str, tuple[int, int]], smooth_means: Mapping[str, Any]
    ) -> tuple[Any, list[Any]]:
        def own_part(band: str, values: Any) -> Any:
            is_whole = patch.pixels.size == self.maps[band].sky.n_pixels
            return values if is_whole else graph.section(values, *spans[band])

        means = [own_part(band, smooth_means[band]) for band in patch.bands]
        if not patch.spectra:
            return graph.stack([1.0]), means
        bands = [self.maps[band] for band in patch.bands]
        first = next(one for (band, _), one in self.components.items() if band == patch.bands[0])
        pixels = own_part(patch.bands[0], first.pixels)
        exposures = [one.break_factors(pixels) for one in bands]
        parameters, numbers, wings = [], [], [0.0] * len(bands)
        for spectrum in patch.spectra:
            leads = [p for name in spectrum.populations for p in self._lead(name, patch).layers]
            seen = [self._numbers(lead, patch, spectrum.blend is not None) for lead in leads]
            own = [own_part(lead.map_name, each[0]) for lead, each in zip(leads, seen, strict=True)]
            brightness = [self._brightness(lead.name, patch.bands) for lead in leads]
            if spectrum.blend is not None:
                by_band = [
                    [own_part(lead.map_name, numbers) for numbers in each[1:]]
                    for lead, each in zip(leads, seen, strict=True)
                ]
                sources = list(map(Sources, leads, own, by_band, brightness))
                brightness, moved = redistribute(spectrum.blend, sources, means, exposures)
                wings = [total + part for total, part in zip(wings, moved, strict=True)]
            # The laws take the whole brightness, so the kernel's exposures stay within the bands'.
            totals = [graph.positive(sum(each)) for each in brightness]
            parameters += [share / totals[0] for share in brightness[0]]
            ends = np.min(exposures), np.max(exposures)
            for lead, total in zip(leads, totals, strict=True):
                amplitude, columns = lead.at_brightness(total)
                parameters.append(
                    kernel_values(
                        lead.law, amplitude, columns, spectrum.psf, ends, self.max_count + 1
                    )
                )
            numbers += own
        if any(spectrum.blend for spectrum in patch.spectra):
            means = [
                np.maximum(mean + part, 0.0) + 0.0 * graph.not_negative(mean)
                for mean, part in zip(means, wings, strict=True)
            ]
        return graph.stack(parameters), [*means, *numbers]
