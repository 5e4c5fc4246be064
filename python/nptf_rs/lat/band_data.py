"""What an observation holds once its files are read: all that a catalog needs of it."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.values import Flags, Floats, Integers, frozen, number
from ..errors import InputError
from ..psf.tables import PSF, from_profile
from ..sky import SkyMap
from ..sky.geometry import Geometry
from .band import Band
from .response import Response


class BandData:
    band: Band
    index: float
    geometry: Geometry
    counts: SkyMap
    exposure: SkyMap
    _planes: Any
    _photons: Floats
    _response: Response | None

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("an Observation cannot be changed: make another")

    @property
    def energies(self) -> tuple[float, float]:
        """The ends of the range, in GeV."""
        return self.band.low, self.band.high

    def _weighted(self, factors: Any, region: Any) -> tuple[Floats, Floats]:
        """Σ factor × exposure over the band's nodes, and each node's total over a region."""
        total, photons = np.zeros(self.geometry.size), []
        for energy, factor in zip(self.band.quadrature()[0], factors, strict=True):
            total += (term := factor * self._planes.at(energy))
            photons.append(np.nansum(term, where=region))
        return total, np.array(photons)

    def exposures_in(self, pixels: Integers) -> Floats:
        """With a column for each of the band's nodes."""
        planes = replace(self._planes, values=[plane[pixels] for plane in self._planes.values])
        return np.column_stack([planes.at(energy) for energy in self.band.quadrature()[0]])

    def _map(self, values: Floats, path: Path, unit: str) -> SkyMap:
        geometry = replace(self.geometry, origin=str(path))
        return SkyMap(frozen(np.array(values)), geometry, np.isnan(values), unit, self.energies)

    def expected_counts(self, values: Floats, path: Path) -> SkyMap:
        return self._map(values, path, "ct")

    @property
    def response(self) -> Response:
        if self._response is None:
            raise InputError("this needs the PSF: give the observation a table from gtpsf as `psf`")
        return self._response

    @functools.cached_property
    def psf(self) -> PSF:
        """Weighted by the spectrum, and by the exposure of the pixels with counts."""
        if not self._photons.sum() > 0:
            raise InputError("the exposure is zero or missing in every pixel that has counts")
        nside, side = self.geometry.nside, float(np.degrees(self.geometry.side))
        density = self.response.density(self._photons)
        return from_profile(
            self.response.radii, density, nside=nside, pixel_size=None if nside else side
        )

    def containment_radius(self, share: float) -> float:
        """The radius in degrees that holds a share of `psf`, such as 0.68.

        Args:
            share: From 0 to 1.
        """
        return float(self.response.radius(self._photons, check_containment(share)))

    def radii(self, home: int, photons: Floats, shares: Floats) -> Floats:
        """Those that hold shares of a source's light, from its photons at the band's nodes."""
        return self.response.radius(photons, shares)

    def hidden(self) -> Flags:
        """The flat pixels whose sources do not count."""
        return self.counts.gaps.ravel()


def check_containment(share: Any) -> float:
    if not 0 < (share := number(share, "the containment")) < 1:
        raise InputError(f"a containment must lie between 0 and 1, such as 0.95, not {share}")
    return share
