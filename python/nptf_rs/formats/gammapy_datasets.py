"""A gammapy `MapDataset` as a sky, a PSF and a background."""

import itertools
import os
import warnings
from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import import_extra, warn
from ..arguments.units import EXPOSURE
from ..arguments.values import Flags, Floats, energy_edges
from ..errors import InputError
from ..psf.tables import PSF, from_profile
from ..runtime.files import as_path
from ..sky import Sky, SkyMap
from ..sky.spectral import integrals, shares_of_band, show_band
from .gammapy_maps import from_gammapy as map_from_gammapy
from .opening import opened_fits

_MATTERS = 0.05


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
        dispersion: Whether the exposure is to allow for the energy dispersion of that spectrum.
            By default it does if that changes a source's counts by more than 5%.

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
    used = np.flatnonzero(allowed.reshape(len(allowed), -1).any(axis=1))
    if not used.size:
        raise InputError("the dataset's masks leave nothing to fit")
    places = [used[0], used[-1] + 1] if energies is None else _nearest_edges(edges, energies)
    bands = [
        _Band(dataset, edges, allowed.astype(bool), slice(*ends), spectrum).pair(dispersion)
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
        directions = image.get_coord().skycoord[self.allowed.any(axis=0)]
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
        cube = np.where(np.isfinite(cube), cube, 0.0)
        typical = cube[:, self.allowed.any(axis=0)].mean(axis=1)
        shares = self._shares(axis.edges.to_value("GeV"), typical, dispersion)
        exposures = np.sum(np.tensordot(shares, cube, (0, 0)) * self.allowed, axis=0)
        mask = self._map(1.0 * ~(exposures > 0)) > 0
        sky = Sky(self._summed(dataset.counts), self._map(exposures, EXPOSURE), mask)
        background = None
        if dataset.background is not None:
            is_measured = hasattr(dataset, "counts_off")
            background = self._summed(
                dataset.background if is_measured else dataset.npred_background()
            )
        return DatasetBand(sky, self._psf(sky, axis, shares.sum(axis=1) * typical), background)

    def _shares(self, true_edges: Floats, exposures: Floats, dispersion: bool | None) -> Floats:
        """For each photon in the band, those of each true energy (a row) that reach each bin."""
        lows, highs = true_edges[:-1], true_edges[1:]
        shares_of_band(self.spectrum, lows, highs, self.ends, "the dataset's exposure")
        starts, ends = self.edges[:-1], self.edges[1:]
        plain = integrals(
            self.spectrum, np.maximum.outer(lows, starts), np.minimum.outer(highs, ends)
        )
        plain, total = plain / plain.sum(), plain.sum()
        if (response := self.dataset.edisp) is None:
            return plain
        axis = self.dataset.counts.geom.axes["energy"]
        kernel = response.get_edisp_kernel(position=self.middle, energy_axis=axis)
        chances = np.nan_to_num(kernel.pdf_matrix[:, self.bins])
        dispersed = (integrals(self.spectrum, lows, highs) / total)[:, None] * chances
        change = (exposures @ dispersed).sum() / (exposures @ plain).sum() - 1
        if dispersion is None:
            return dispersed if abs(change) > _MATTERS else plain
        if not dispersion and abs(change) > _MATTERS:
            warn(
                f"the energy dispersion is left out, but it changes a source's counts from "
                f"{show_band(*self.ends)} by {change:+.0%}. Without dispersion=False the "
                "exposure allows for it"
            )
        return dispersed if dispersion else plain

    def _psf(self, sky: Sky, axis: Any, photons: Floats) -> PSF:
        if (response := self.dataset.psf) is None:
            warn("the dataset has no PSF, so each source's photons are taken to be in one pixel")
            return PSF()
        radii = response.psf_map.geom.axes["rad"].center
        points = {"skycoord": self.middle, "rad": radii, response.energy_name: axis.center[:, None]}
        table = response.psf_map.interp_by_coord(points, fill_value=None)
        # A PSF of one energy bin has no axis of energy here.
        table = np.broadcast_to(table, (photons.size, radii.size))
        densities = photons @ np.maximum(np.nan_to_num(table), 0)
        if not densities.any():
            raise InputError("the dataset's PSF is zero at the middle of the unmasked pixels")
        pixels: Any = (
            {"nside": sky.nside} if sky.nside else {"pixel_size": np.degrees(sky.geometry.side)}
        )
        return from_profile(np.abs(radii.to_value("deg")), densities, **pixels)
