"""Where a map's pixels are. healpy imports Matplotlib, so it is imported only when needed."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._values import Floats, Integers, whole_number
from ..errors import InputError, check_choice

FRAMES = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
MAX_NSIDE = 8192


def nside_of(pixels: int) -> int | None:
    nside = math.isqrt(pixels // 12)
    return nside if nside > 0 and 12 * nside**2 == pixels else None


@dataclass(frozen=True)
class Geometry:
    shape: tuple[int, ...]
    nside: int | None = None
    nest: bool = False
    frame: str | None = None
    """`None` if nothing states it. Such a HEALPix map is taken to be Galactic."""
    pixel_area: float | None = None
    wcs: str | None = field(default=None, repr=False)
    """The FITS header that places an image on the sky."""
    origin: str | None = None
    """The file that the map came from."""

    def __post_init__(self) -> None:
        if self.frame is not None:
            check_choice("frame", self.frame, FRAMES)
        if self.nest and (self.nside is None or self.nside & (self.nside - 1)):
            raise InputError("NESTED order needs a HEALPix map whose nside is a power of two")

    @classmethod
    def healpix(
        cls, nside: int, nest: bool = False, frame: str | None = None, origin: str | None = None
    ) -> "Geometry":
        nside = whole_number(nside, "nside", 1, MAX_NSIDE)
        return cls((12 * nside**2,), nside, nest, frame, math.pi / (3 * nside**2), None, origin)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def describe(self) -> str:
        size = " × ".join(f"{length:,}" for length in self.shape)
        return f"{size} pixels" + (f" (nside {self.nside})" if self.nside else "")

    def sky_coordinates(self) -> Any:
        """The centers of an image's pixels, as an Astropy `SkyCoord`."""
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        rows, columns = np.indices(self.shape).reshape(2, -1)
        return WCS(Header.fromstring(self.wcs)).pixel_to_world(columns, rows).galactic

    def galactic_angles(self) -> tuple[Floats, Floats]:
        """The Galactic colatitude and longitude of each pixel's center, in radians."""
        if self.wcs is not None:
            centers = self.sky_coordinates()
            angles = np.pi / 2 - centers.b.radian, centers.l.radian
        elif self.nside is not None:
            import healpy

            angles = healpy.pix2ang(self.nside, np.arange(self.size), nest=self.nest)
            if self.frame not in (None, "galactic"):
                angles = healpy.Rotator(coord=[FRAMES[str(self.frame)], "G"])(*angles)
        else:
            raise InputError(
                f"{self.origin or 'the map'} is neither HEALPix nor an image with sky coordinates, "
                "so a mask or template cannot be placed on it"
            )
        return angles[0].reshape(self.shape), angles[1].reshape(self.shape)

    def galactic_vectors(self, pixels: Integers | None = None) -> Floats:
        """Unit vectors to the centers of all pixels, or of some, along the last axis."""
        if self.nside is not None and self.frame in (None, "galactic"):
            import healpy

            pixels = np.arange(self.size) if pixels is None else pixels
            return np.stack(healpy.pix2vec(self.nside, pixels, self.nest), axis=-1)
        vectors = unit_vectors(*self.galactic_angles())
        return vectors if pixels is None else vectors.reshape(-1, 3)[pixels]


def unit_vectors(colatitude: Any, longitude: Any) -> Floats:
    across = np.sin(colatitude)
    parts = across * np.cos(longitude), across * np.sin(longitude), np.cos(colatitude)
    return np.stack(parts, axis=-1)


def geometry_of(pixels: Any, nest: bool, frame: str) -> Geometry:
    """From an nside, a `Sky` or a `SkyMap`."""
    own = getattr(pixels, "geometry", None) or Geometry.healpix(pixels, nest)
    return replace(own, frame=own.frame or frame)
