"""A gammapy `MapDataset` as a sky, a PSF and a background."""

import itertools
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import import_extra, warn
from ..arguments.units import EXPOSURE, factor_to
from ..arguments.values import Flags, Floats, Integers, energy_edges
from ..errors import InputError
from ..psf.tables import PSF, from_profile
from ..runtime.files import as_path
from ..sky import Sky, SkyMap
from ..sky.spectral import integrals, shares_of_band, show_band
from .gammapy_maps import from_gammapy as map_from_gammapy
from .opening import opened_fits

_MATTERS = 0.05
# A table of the PSF that holds less of the light than this was cut short.
_LEAST_LIGHT = 0.9


class DatasetBand(tuple[Sky, PSF]):
    """The pair of `sky` and `psf`. Its `background` is a template in counts, or `None`."""

    sky: Sky
    psf: PSF
    background: SkyMap | None

    def __new__(cls, sky: Sky, psf: PSF, background: SkyMap | None) -> "DatasetBand":
        self = super().__new__(cls, (sky, psf))
        vars(self).update(sky=sky, psf=psf, background=background)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.sky, self.psf, self.background


@keeps_doubts(lambda got: [own.sky for own in (got.values() if isinstance(got, dict) else [got])])
def from_gammapy(
    dataset: Any, energies: Any = None, *, spectrum: Any = 2.0, dispersion: bool | None = None
) -> Any:
    """`sky, psf` of a gammapy `MapDataset` or its file, summed over a band.

    A pixel keeps the energy bins that the safe mask and the fit mask both allow there. With none it
    is masked. The PSF is that at the middle of the unmasked pixels.

    Args:
        dataset: A `MapDataset`, or the file that it was written to.
        energies: The ends of the band in GeV, which move to the nearest edges of the dataset's
            bins. By default it is all that the masks allow. With three or more, the result is a
            mapping from `band_1`, `band_2`, ... to such pairs, for a joint fit.
        spectrum: Of the sources, to average the exposure and the PSF. As for `photons_per_erg`.
        dispersion: Whether the exposure is to allow for the energy dispersion of that spectrum,
            place by place. By default it does if that changes a source's counts by more than 5%
            anywhere.

    Returns:
        A pair, whose attribute `background` is the dataset's background model in counts.
    """
    if isinstance(dataset, str | os.PathLike):
        dataset = _read(dataset)
    geom = getattr(getattr(dataset, "counts", None), "geom", None)
    if geom is None or geom.is_region or getattr(dataset, "exposure", None) is None:
        raise InputError(
            f"expected a gammapy MapDataset with counts and an exposure, not {dataset!r:.80}"
        )
    if geom.axes.names != ["energy"]:
        raise InputError(f"the dataset's counts must have one axis, of energy: {geom.axes.names}")
    edges = geom.axes["energy"].edges.to_value("GeV")
    allowed = np.broadcast_to(True if dataset.mask is None else dataset.mask.data, geom.data_shape)
    # The corners of an all-sky image lie nowhere.
    allowed = allowed.astype(bool) & np.isfinite(geom.to_image().get_coord().lon)
    used = np.flatnonzero(allowed.reshape(len(allowed), -1).any(axis=1))
    if not used.size:
        raise InputError("the dataset's masks leave nothing to fit")
    places = [used[0], used[-1] + 1] if energies is None else _nearest_edges(edges, energies)
    bands = [
        _Band(dataset, edges, allowed, slice(*ends), spectrum).pair(dispersion)
        for ends in itertools.pairwise(places)
    ]
    return bands[0] if len(bands) == 1 else {f"band_{i}": b for i, b in enumerate(bands, 1)}


def _read(path: Any) -> Any:
    datasets = import_extra("gammapy.datasets", "lat")
    with opened_fits(as_path(path)) as extensions, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if "COUNTS" not in extensions:
            raise InputError("it is not a gammapy MapDataset: it has no extension COUNTS")
        kind = datasets.MapDatasetOnOff if "COUNTS_OFF" in extensions else datasets.MapDataset
        return kind.from_hdulist(extensions).copy()


def _nearest_edges(edges: Floats, energies: Any) -> list[int]:
    wanted = np.array(energy_edges(energies, "the band"))
    places = np.abs(np.log(edges / wanted[:, None])).argmin(axis=1)
    listed = ", ".join(f"{edge:.4g}" for edge in edges)
    if np.any(np.diff(places) == 0):
        raise InputError(f"a band holds none of the dataset's bins, whose edges are {listed} GeV")
    if not np.allclose(edges[places], wanted, rtol=1e-3):
        taken = ", ".join(f"{edge:.4g}" for edge in edges[places])
        warn(f"the dataset's bins have the edges {listed} GeV, so the energies are now {taken}")
    return places.tolist()


class _Band:
    def __init__(
        self, dataset: Any, edges: Floats, allowed: Flags, bins: slice, spectrum: Any
    ) -> None:
        self.dataset, self.bins, self.allowed = dataset, bins, allowed[bins]
        self.edges, self.spectrum = edges[bins.start : bins.stop + 1], spectrum
        self.ends = float(self.edges[0]), float(self.edges[-1])
        image = dataset.counts.geom.to_image()
        self._blank = dataset.counts.from_geom(image)
        if not self.allowed.any():
            raise InputError(f"the dataset's masks leave nothing from {show_band(*self.ends)}")
        self._used = self.allowed.any(axis=0)
        self._directions = directions = image.get_coord().skycoord[self._used]
        vectors = directions.cartesian.xyz.value
        self.middle = directions[np.argmax(vectors.mean(axis=1) @ vectors)]

    def _map(self, values: Floats, unit: str | None = None) -> SkyMap:
        placed = map_from_gammapy(self._blank.copy(data=values), "the dataset")
        return placed.with_values(placed.values, unit=unit, energies=self.ends)

    def _summed(self, cube: Any) -> SkyMap:
        return self._map(np.where(self.allowed, cube.data[self.bins], 0.0).sum(axis=0))

    def pair(self, dispersion: bool | None) -> DatasetBand:
        dataset, exposure = self.dataset, self.dataset.exposure
        if exposure.geom.to_image() != self._blank.geom:
            exposure = exposure.interp_to_geom(self._blank.geom.to_cube(exposure.geom.axes))
        axis, cube = exposure.geom.axes[0], exposure.quantity.to_value(EXPOSURE)
        cube = np.where(np.isfinite(cube), cube, 0.0)[:, self._used]
        exposures = np.zeros(self._used.shape)
        exposures[self._used], photons = self._folded(axis.edges.to_value("GeV"), cube, dispersion)
        mask = self._map(exposures) <= 0
        sky = Sky(self._summed(dataset.counts), self._map(exposures, EXPOSURE), mask)
        background = None
        if dataset.background is not None:
            is_measured = hasattr(dataset, "counts_off")
            background = self._summed(
                dataset.background if is_measured else dataset.npred_background()
            )
        return DatasetBand(sky, self._psf(sky, axis, photons), background)

    def _folded(
        self, true_edges: Floats, cube: Floats, dispersion: bool | None
    ) -> tuple[Floats, Floats]:
        """For each photon in the band: the counts in each used pixel, and their sum over those by
        true energy (a row) and bin."""
        lows, highs = true_edges[:-1], true_edges[1:]
        shares_of_band(self.spectrum, lows, highs, self.ends, "the dataset's exposure")
        starts, ends = self.edges[:-1], self.edges[1:]
        shares = integrals(
            self.spectrum, np.maximum.outer(lows, starts), np.minimum.outer(highs, ends)
        )
        allowed = self.allowed[:, self._used]

        def folded(shares: Floats, pixels: Any) -> tuple[Floats, Floats]:
            own, is_allowed = cube[:, pixels], allowed[:, pixels]
            return np.sum(shares.T @ own * is_allowed, axis=0), shares * (own @ is_allowed.T)

        plain = folded(shares / shares.sum(), slice(None))
        if self.dataset.edisp is None:
            return plain
        counts, photons = 0 * plain[0], 0 * plain[1]
        flux = integrals(self.spectrum, lows, highs)[:, None] / shares.sum()
        for chances, pixels in self._dispersions():
            counts[pixels], own = folded(flux * chances, pixels)
            photons += own
        changes = (counts - plain[0]) / np.maximum(plain[0], 1e-6 * plain[0].max() + 1e-300)
        change = changes[np.abs(changes).argmax()]
        if dispersion is False and abs(change) > _MATTERS:
            warn(
                f"the energy dispersion is left out, but it changes a source's counts from "
                f"{show_band(*self.ends)} by up to {change:+.0%}. Without dispersion=False the "
                "exposure allows for it"
            )
        is_wanted = abs(change) > _MATTERS if dispersion is None else dispersion
        return (counts, photons) if is_wanted else plain

    def _dispersions(self) -> Iterator[tuple[Floats, Integers]]:
        """Each matrix, with its used pixels. A stack keeps its runs' safe ranges only in these."""
        response, axis = self.dataset.edisp, self.dataset.counts.geom.axes["energy"]
        if "migra" in response.edisp_map.geom.axes.names:
            response = response.to_edisp_kernel_map(axis)
        own = response.edisp_map
        if own.geom.is_region:
            cells = np.zeros(len(self._directions), np.int64)
        else:
            places = own.geom.to_image().coord_to_idx(self._directions, clip=True)[::-1]
            cells = np.ravel_multi_index(places, own.data.shape[2:], mode="clip")
        matrices, order = (
            own.data.reshape(*own.data.shape[:2], -1),
            np.argsort(cells, kind="stable"),
        )
        for pixels in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            yield np.nan_to_num(matrices[:, self.bins, cells[pixels[0]]]), pixels

    def _psf(self, sky: Sky, axis: Any, photons: Floats) -> PSF:
        if (response := self.dataset.psf) is None:
            warn("the dataset has no PSF, so each source's photons are taken to be in one pixel")
            return PSF()
        rings = response.psf_map.geom.axes["rad"]
        radii, energies = rings.center, axis.center
        # gammapy applies a PSF by measured energy after the dispersion.
        if is_measured := response.energy_name == "energy":
            energies = self.dataset.counts.geom.axes["energy"].center[self.bins]
        photons = photons.sum(axis=int(not is_measured))
        points = {"skycoord": self.middle, "rad": radii, response.energy_name: energies[:, None]}
        table = response.psf_map.interp_by_coord(points, fill_value=None)
        # A PSF of one energy bin has no axis of energy here.
        table = np.broadcast_to(table, (photons.size, radii.size))
        densities = photons @ np.maximum(np.nan_to_num(table), 0)
        if not densities.any():
            raise InputError("the dataset's PSF is zero at the middle of the unmasked pixels")
        areas = -2 * np.pi * np.diff(np.cos(rings.edges.to_value("rad")))
        held = densities @ areas / photons.sum() * (factor_to(response.psf_map.unit, "sr-1") or 1)
        if held < _LEAST_LIGHT:
            warn(
                f"the dataset's PSF ends at {rings.edges[-1].to_value('deg'):.2g}°, and holds only "
                f"{held:.0%} of the light. It is then too narrow: make it with a longer axis rad"
            )
        pixels: Any = (
            {"nside": sky.nside} if sky.nside else {"pixel_size": np.degrees(sky.geometry.side)}
        )
        return from_profile(np.abs(radii.to_value("deg")), densities, **pixels)
