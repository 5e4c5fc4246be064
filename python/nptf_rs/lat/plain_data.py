"""What a catalog needs of an observation, from plain maps and a PSF."""

import functools
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..psf.tables import PSF
from ..sky import Sky, SkyMap
from ..sky.maps import geometry_of
from ..sky.skymap import place_of
from .band import Band
from .band_data import BandData, check_containment


class PlainData(BandData):
    """The exposure and the PSF are the same at every energy. They are needed only for some uses."""

    def __init__(self, pixels: Any, psf: PSF | None, energies: Any) -> None:
        geometry = geometry_of(pixels, False, "galactic")
        energies = getattr(pixels, "energies", None) if energies is None else energies
        is_map = place_of(pixels) is not None and not isinstance(pixels, Sky)
        gaps = pixels.gaps.ravel() if is_map else geometry.is_off_sky()
        counts = SkyMap(np.zeros(geometry.size), geometry, gaps)
        vars(self).update(geometry=geometry, counts=counts)
        vars(self).update(_pixels=pixels, _psf=psf, _energies=energies)
        if psf is not None:
            psf.check_fits(geometry)

    _pixels: Any
    _psf: PSF | None
    _energies: Any

    @functools.cached_property
    def band(self) -> Band:  # type: ignore[override]
        if self._energies is None:
            raise InputError("a catalog's fluxes need the map's `energies`")
        return Band.of(self._energies)

    @functools.cached_property
    def exposure(self) -> SkyMap:  # type: ignore[override]
        if not isinstance(sky := self._pixels, Sky):
            raise InputError("a catalog's template needs the exposure: give it a Sky as its pixels")
        is_known = np.isfinite(sky.exposure) & (sky.exposure > 0)
        return SkyMap(np.where(is_known, sky.exposure, np.nan), sky.geometry, ~is_known)

    def hidden(self) -> Any:
        return self._pixels.mask if isinstance(self._pixels, Sky) else super().hidden()

    def exposures_in(self, pixels: Integers) -> Floats:
        return self.exposure.values.ravel()[pixels, None] + 0 * self.band.quadrature()[0]

    def containment_radius(self, share: float) -> float:
        zones = self._known_psf.zones(self.geometry)
        return max(float(_radii(own, check_containment(share))) for own, _ in zones)

    def radii(self, home: int, photons: Floats, shares: Floats) -> Floats:
        return _radii(self._known_psf.of_zone(self._zones[home]), shares)

    @functools.cached_property
    def _zones(self) -> Integers:
        numbers = self._known_psf.zone_numbers(self.geometry, False)
        return np.zeros(self.geometry.size, int) if numbers is None else numbers

    @property
    def _known_psf(self) -> PSF:
        if self._psf is None or (self._psf.profile is None and self._psf.lights_several_pixels):
            raise InputError("this needs a PSF that is made from a profile")
        return self._psf


def _radii(psf: PSF, shares: Any) -> Any:
    return 0 * shares if psf.profile is None else np.degrees(psf.profile.radius(shares))
