"""One range of energies of a set of LAT files, on one set of pixels."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import warn
from ..arguments.units import ANGLE, EXPOSURE
from ..arguments.values import flag, number
from ..errors import InputError
from ..formats import read_map
from ..psf.tables import for_smoothing
from ..runtime.files import as_path
from ..sky import SkyMap, resample
from ..sky.geometry import Geometry
from ..sky.maps import geometry_of
from . import cubes
from .band import Band
from .band_data import BandData
from .catalog import Catalog
from .description import mismatches
from .events import Cuts, bin_events
from .response import Response
from .selection import CLASSES, TYPES, bits_of

# The exposure is kept for each of its energies.
_MAX_PIXELS = 12 * 1024**2
File = str | os.PathLike[str]


class Observation(BandData):
    """`counts`, `exposure` and `psf` for a fit. A pixel that a file does not cover is a gap.

    A photon that is in two lists is refused, and so are energies that a file does not cover or that
    are not edges of a counts cube's bands. Between its energies, a cube or a table follows a power
    law. There may be as many pixels as at nside 1024.

    Args:
        counts: A counts cube, in place of `events`.
        events: A photon list, or several of different times.
        exposure: A cube from gtexpcube2, as an image or HEALPix.
        psf: A table from gtpsf. A gammapy dataset's file serves as `counts`, `exposure` or `psf`.
        energies: The ends of the range, in GeV.
        pixels: An nside, a `Sky`, a map or its file. By default those of `counts`.
        index: The exposure and the PSF are weighted by the spectrum dN/dE ∝ E^-`index`.
        event_class, event_type: gtselect's number, a name such as "ultracleanveto" or "psf3", or a
            list of them. The exposure and the PSF must have been made for the same.
        max_zenith: In degrees.
        insist: Whether to take files that do not belong together, or a PSF that is cut short. Each
            fault is then a warning, which stays with the run.
    """

    @keeps_doubts(lambda own: [own.counts])
    def __init__(
        self,
        *,
        events: File | Sequence[File] | None = None,
        counts: File | None = None,
        exposure: File,
        psf: File | None = None,
        energies: Any,
        pixels: Any = None,
        index: float = 2.0,
        event_class: Any = None,
        event_type: Any = None,
        max_zenith: float | None = None,
        insist: bool = False,
    ) -> None:
        band, index = Band.of(energies), number(index, "index")
        given = {
            "EVENT_CLASS": bits_of(event_class, CLASSES, "event_class"),
            "EVENT_TYPE": bits_of(event_type, TYPES, "event_type"),
        }
        if max_zenith is not None:
            max_zenith = number(max_zenith, "max_zenith", positive=True, unit=ANGLE)
        cuts = Cuts(band, {name: bits for name, bits in given.items() if bits}, max_zenith)
        lists = [events] if isinstance(events, str | os.PathLike) else list(events or [])
        if bool(lists) == (counts is not None):
            raise InputError("give either events, one or more photon lists, or counts, a cube")
        if counts is not None and (cuts.bits or max_zenith):
            raise InputError("a counts cube is already cut: for cuts, give the events")
        if counts is None and pixels is None:
            raise InputError("photon lists need pixels: an nside, or a map")

        paths = [as_path(each) for each in (lists if counts is None else [counts])]
        if counts is None:
            geometry = _geometry(pixels)
            flat, photons_of = bin_events(paths, cuts, geometry)
        else:
            cube, described = cubes.read_counts(paths[0], band)
            photons_of = [described]
            geometry = _geometry(cube if pixels is None else pixels)
            flat = resample(cube, geometry, "counts").values.ravel()
        if np.isnan(flat).all():
            raise InputError(f"the photons of {paths[0]} cover none of the pixels in full")
        planes, exposed = cubes.read_exposure(as_path(exposure), band, geometry)
        response = None if psf is None else Response.read(as_path(psf), band)
        faults = mismatches(photons_of, exposed, response.description if response else None)
        vars(self).update(band=band, index=index, geometry=geometry, _planes=planes)
        nodes, weights = band.quadrature()
        spectrum = weights * (nodes / band.low) ** -index
        mean, photons = self._weighted(spectrum / spectrum.sum(), ~np.isnan(flat))
        if response and photons.sum() > 0:
            faults += response.shortfalls(photons)
        if faults and not flag(insist, "insist"):
            raise InputError(f"{'. '.join(faults)}. To use them anyway, give insist=True")
        for fault in faults:
            warn(fault)
        vars(self).update(
            counts=self._map(flat, paths[0], "ct"),
            exposure=self._map(mean, as_path(exposure), EXPOSURE),
            _photons=photons,
            _response=response,
        )

    def diffuse(self, path: File) -> SkyMap:
        """Expected counts, smoothed by the PSF of their own spectrum.

        Past the edge of the pixels or of the cube, the sky is taken to go on as it is at that edge.

        Args:
            path: A cube of intensity per MeV, or text with columns of MeV and that intensity.
        """
        intensity = cubes.read_intensity(path := as_path(path), self.band, self.geometry)
        nodes, weights = self.band.quadrature()
        factors = (intensity.at(energy) * w for energy, w in zip(nodes, weights, strict=True))
        per_area, photons = self._weighted(factors, True)
        # An isotropic sky looks the same through any PSF.
        if np.ndim(intensity.values[0]) and photons.sum() > 0:
            exposure = self.exposure.values.ravel()
            with np.errstate(invalid="ignore"):
                sky = (per_area / exposure).reshape(self.geometry.shape)
            psf = for_smoothing(self.response.radii, self.response.density(photons), self.geometry)
            smooth = psf.smooth(sky, self.geometry.nest, keeps_edges=True)
            per_area = np.where(exposure == 0, 0, smooth.ravel() * exposure)
        return self.expected_counts(per_area * self.geometry.solid_angles(), path)

    def catalog(self, path: File) -> Catalog:
        """A 3FGL, 3FHL or 4FGL file.

        Args:
            path: Of its FITS file.
        """
        return Catalog(path, self)

    def __repr__(self) -> str:
        photons = np.nansum(self.counts.values)
        return f"Observation({self.band}, {self.geometry.describe()}, {photons:,.0f} photons)"


def _geometry(pixels: Any) -> Geometry:
    if isinstance(pixels, str | os.PathLike):
        dataset = cubes.read_geometry(as_path(pixels))
        pixels = read_map(pixels, band=0) if dataset is None else dataset
    geometry = replace(geometry_of(pixels, False, "galactic"), origin=None)
    if geometry.size > _MAX_PIXELS:
        raise InputError(
            f"{geometry.describe()} are too many: the limit for an observation is "
            f"{_MAX_PIXELS:,}, as at nside 1024. For finer pixels, use an image of the region"
        )
    return geometry
