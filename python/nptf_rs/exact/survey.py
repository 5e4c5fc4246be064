"""What some draws of θ say about a scene's sources and their noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..model import graph
from ..model.shapes.map_sum import MapSum
from .emitters import Emitter, lit_first, smooth_light

FLUXES = np.geomspace(1e-3, 1e9, 241)
# Brighter sources are not the background against which the faint ones are seen.
_BACKGROUND_FLUX, _BRIGHT_SHARE = 10.0, 0.02

Sample = tuple[BaseLikelihood, Sequence[str], Floats]
"""A model, its names for the scene's maps, and draws of its θ."""


@dataclass(frozen=True)
class Survey:
    lights: Floats
    """By draw and layer, the counts in the fitted pixels from smooth light and each of `FLUXES`."""
    information: float
    """The squared signal to noise of a faint source, over its squared flux."""
    skewness: Floats
    """The matrix of the χ² of errors in the layers' ΣS³."""
    brightest: float
    """The flux of a source that explains the brightest pixel."""
    shares: Floats
    """The largest that a population gives each band. The next two are by band as well."""
    darkest: Floats
    """The mean counts of a faint pixel."""
    concentrations: Floats
    """The PSF's Σf²."""

    def numbers_above(self, floor: float) -> Floats:
        """By draw, the sources from each of `FLUXES` up. Below a floor, their stand-ins count."""
        numbers = self.lights.sum(axis=1)[:, 1:] * FLUXES / np.maximum(FLUXES, floor) ** 2
        return np.cumsum(numbers[:, ::-1], axis=1)[:, ::-1]


def survey_of(samples: Sequence[Sample], maps: Sequence[FittedMap]) -> Survey:
    """Each model counts equally. They have the same number of draws, and the data of `maps`."""
    parts = [_mean_maps(*sample) for sample in samples]
    lights = np.concatenate([own for own, *_ in parts], axis=1) / len(parts)
    layers = [layer for _, own, _ in parts for layer in own]
    smooth = [np.mean([own[band] for *_, own in parts], axis=0) for band in range(len(maps))]
    of_bright = np.minimum(_BRIGHT_SHARE, _BACKGROUND_FLUX / FLUXES)
    weights = np.append(1, np.where(FLUXES < _BACKGROUND_FLUX, 1, of_bright))
    faint = np.median(lights @ weights, axis=0)
    shares = np.array([[band.sum() for band in layer] for layer in layers])
    concentrations = np.array([one.psf.moment(2) for one in maps])
    light, information = np.zeros((2, len(layers), maps[0].kept.size), np.float32)
    darkest, brightest = [], 0.0
    for band, one in enumerate(maps):
        pixels, own = lit_first(one), np.array([layer[band] for layer in layers])
        means = np.maximum(smooth[band] + faint @ own, 1e-3 * smooth[band].mean() + 1e-6)
        exposures = one.sky.exposure[pixels] / one.exposure
        light[:, pixels] += own
        information[:, pixels] += (
            shares[:, [band]] ** 2 * exposures**2 * concentrations[band] / means
        )
        darkest.append(np.quantile(means / exposures**2, 0.1))
        peak = exposures * concentrations[band] * max(shares[:, band].max(), 1e-3 / len(maps))
        brightest = max(brightest, float(np.max((one.sky.counts[pixels] - means + 1) / peak)))
    cubes = light * information.astype(float) ** 1.5
    # Three pixels share a source's light with about half of (Σf²)² as their weight.
    skewness = cubes @ cubes.T / (12 * concentrations.min())
    typical = max(float(np.max(np.sum(np.abs(light) * information, axis=1))), 1e-12)
    by_band = np.abs(shares).max(axis=0), np.array(darkest), concentrations
    return Survey(lights, typical, skewness, max(brightest, 1.0), *by_band)


def _mean_maps(
    likelihood: BaseLikelihood, bands: Sequence[str], draws: Floats
) -> tuple[Floats, list[list[Floats]], list[Floats]]:
    """The `lights`, each layer's maps with a sum of 1 over the bands, and the smooth maps."""
    emitters, sizes = (
        Emitter.all_in(likelihood, bands),
        [likelihood.maps[b].sky.n_pixels for b in bands],
    )

    def joined(sums: Sequence[MapSum]) -> object:
        pairs = zip(sums, sizes, strict=True)
        return graph.stack([own.values() if own.terms else np.zeros(size) for own, size in pairs])

    with np.errstate(all="ignore"):
        tables = [light for own in emitters for light in own.lights(FLUXES)]
        by_band = [[own.seen(band) for band in range(len(bands))] for own in emitters]
        layers = [joined(layer) for own in by_band for layer in zip(*own, strict=True)]
        smooth = joined([smooth_light(likelihood, band) for band in bands])
        function = graph.Function([smooth, *layers, *tables])
    lights, sums = [], np.zeros((1 + len(layers), sum(sizes)))
    for theta in draws:
        values = [np.nan_to_num(own, posinf=0) for own in function(theta)]
        maps = np.array(values[: len(sums)])
        totals = np.abs(maps[1:]).sum(axis=1, keepdims=True)
        sums += maps / np.vstack([1, totals + 1e-300]) / len(draws)
        lights.append(np.reshape(values[len(sums) :], (len(layers), FLUXES.size + 1)) * totals)
    smooth_maps, *layer_maps = (np.split(row, np.cumsum(sizes)[:-1]) for row in sums)
    return np.array(lights), layer_maps, smooth_maps
