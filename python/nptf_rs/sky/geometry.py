"""Where a map's pixels are. healpy imports Matplotlib, so it is imported only when needed."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arguments.messages import check_choice
from ..arguments.values import Flags, Floats, Integers, whole_number
from ..errors import InputError
from . import frames
from .projection import Projection, projection, relative_areas

MAX_NSIDE = 8192
MAX_PIXELS = 12 * 4096**2
"""Of a map that is read or made."""
HOW_TO_RESAMPLE = "To change a map's pixels, use nptf_rs.resample, or `resample` in the TOML file"
# Pixels whose areas differ by less than this are taken to be equal.
_EQUAL_AREAS = 1e-5
# In pixels: how far rounding may put a direction past an image's edge.
_EDGE = 1e-6
# In radians. FK5 and ICRS differ by less, and a pipeline may write either for one grid.
_ONE_FRAME = 3e-7


def nside_of(pixels: int) -> int | None:
    nside = math.isqrt(pixels // 12)
    return nside if nside > 0 and 12 * nside**2 == pixels else None


def check_size(pixels: int, subject: str = "it has") -> None:
    if pixels > MAX_PIXELS:
        raise InputError(
            f"{subject} {pixels:,} pixels, which is too large: the limit is {MAX_PIXELS:,}, as at "
            "nside 4096"
        )


@dataclass(frozen=True)
class FilePixels:
    """Those of the image that a map was made from, on which its regions were drawn."""

    wcs: str | None = None
    frame: str | None = None
    physical: tuple[float, ...] = (1.0, 0.0, 0.0, 1.0, 0.0, 0.0)
    """LTM1_1, LTM1_2, LTM2_1, LTM2_2, LTV1 and LTV2, which take physical places to its pixels."""
    binning: int = 1
    """How many of them a pixel of the map is wide, or 0 if the map was resampled."""


@dataclass(frozen=True)
class Geometry:
    shape: tuple[int, ...]
    nside: int | None = None
    nest: bool = False
    frame: str | None = None
    """`None` if nothing states it. Such a HEALPix map is taken to be Galactic."""
    pixel_area: float | None = None
    """Of a typical pixel."""
    wcs: str | None = field(default=None, repr=False)
    """The FITS header that places an image on the sky."""
    origin: str | None = None
    """The file that the map came from."""
    file: FilePixels | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.frame is not None:
            check_choice("frame", self.frame, frames.FRAMES)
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

    @property
    def side(self) -> float:
        """Of a typical pixel, in radians."""
        return math.sqrt(self.pixel_area or 0.0)

    @property
    def is_placed(self) -> bool:
        """Whether it is known which pixels are neighbours."""
        return self.nside is not None or len(self.shape) == 2

    @property
    def projection(self) -> Projection:
        if self.wcs is None:
            raise InputError(
                f"{self.origin or 'the map'} is neither HEALPix nor an image with sky coordinates, "
                "so nothing can be placed on it"
            )
        return projection(self.wcs, self.frame)

    def describe(self) -> str:
        size = " × ".join(f"{length:,}" for length in self.shape)
        return f"{size} pixels" + (f" (nside {self.nside})" if self.nside else "")

    def joined(self, other: "Geometry") -> "Geometry":
        """With what another of the same pixels knows of them."""
        known = other if other.wcs and not self.wcs else self
        return replace(known, frame=self.frame or other.frame, file=self.file or other.file)

    @property
    def file_pixels(self) -> FilePixels | None:
        """An image that has no file stands for its own."""
        return self.file or (FilePixels(self.wcs, self.frame) if len(self.shape) == 2 else None)

    def relative_areas(self, pixels: Any = slice(None)) -> Any:
        """Some flat pixels' solid angles over `pixel_area`, NaN off the sky. Or 1 if all equal."""
        if self.wcs is None:
            return 1.0
        areas = relative_areas(self.wcs, self.frame, self.shape)
        return 1.0 if np.ptp(areas) < _EQUAL_AREAS else areas.ravel()[pixels]

    def solid_angles(self) -> Floats:
        if self.pixel_area is None:
            raise InputError(f"{self.origin or 'the map'} does not state the size of its pixels")
        return np.broadcast_to(self.relative_areas() * self.pixel_area, self.size)

    def is_off_sky(self) -> Flags:
        return np.broadcast_to(np.isnan(self.relative_areas()), self.size)

    def galactic_angles(self) -> tuple[Floats, Floats]:
        """The Galactic colatitude and longitude of each pixel's center, in radians."""
        if self.nside is not None:
            import healpy

            angles = healpy.pix2ang(self.nside, np.arange(self.size), nest=self.nest)
            return frames.galactic_angles(angles[0], angles[1], self.frame)
        own, (rows, columns) = self.projection, np.indices(self.shape)
        lon, lat = (
            own.lon_lat(columns, rows)
            if self.frame == "galactic"
            else frames.lon_lat(own.directions(columns, rows))
        )
        return np.pi / 2 - np.radians(lat), np.radians(lon)

    def galactic_vectors(self, pixels: Integers | None = None) -> Floats:
        """Unit vectors to the centers of all pixels, or of some, along the last axis."""
        if self.nside is not None and self.frame in (None, "galactic"):
            import healpy

            pixels = np.arange(self.size) if pixels is None else pixels
            return np.stack(healpy.pix2vec(self.nside, pixels, self.nest), axis=-1)
        vectors = frames.unit_vectors(*self.galactic_angles())
        return vectors if pixels is None else vectors.reshape(-1, 3)[pixels]

    def cell_vectors(self, pixels: Any, across: Any, up: Any, cells: int) -> Floats:
        """To the center of one of each pixel's `cells` × `cells` equal parts."""
        if self.nside is None:
            own, (rows, columns) = self.projection, np.divmod(pixels, self.shape[-1])
            return own.directions(
                columns + (across + 0.5) / cells - 0.5, rows + (up + 0.5) / cells - 0.5
            )
        import healpy

        x, y, face = healpy.pix2xyf(self.nside, pixels, self.nest)
        fine = healpy.xyf2pix(self.nside * cells, x * cells + across, y * cells + up, face)
        vectors = np.stack(healpy.pix2vec(self.nside * cells, fine), axis=-1)
        return vectors @ frames.rotation(self.frame)

    def pixels_at(self, directions: Floats) -> Integers:
        """The flat pixel in each Galactic direction, or -1 if there is none."""
        is_finite = np.isfinite(directions[..., 0])
        directions = np.where(is_finite[..., None], directions, 1.0)
        if self.nside is not None:
            import healpy

            x, y, z = np.moveaxis(directions @ frames.rotation(self.frame).T, -1, 0)
            return np.where(is_finite, healpy.vec2pix(self.nside, x, y, z, self.nest), -1)
        columns, rows = (np.floor(each + 0.5) for each in self.positions(directions))
        inside = (columns >= 0) & (columns < self.shape[1]) & (rows >= 0) & (rows < self.shape[0])
        return np.where(inside & is_finite, rows * self.shape[1] + columns, -1).astype(np.int64)

    def positions(self, directions: Floats) -> list[Floats]:
        """An image's columns and rows. Its very edge is inside, and a cylinder closes on itself."""
        places = []
        found = self.projection.positions(directions), self.projection.periods, self.shape[::-1]
        for own, period, length in zip(*found, strict=True):
            if period:
                turned = (own + 0.5 + _EDGE) % period - 0.5 - _EDGE
                own = np.where(np.abs(own - (length - 1) / 2) > length / 2, turned, own)
            inside = np.clip(own, _EDGE - 0.5, length - 0.5 - _EDGE)
            places.append(np.where(np.abs(own - inside) < 2 * _EDGE, inside, own))
        return places


def mismatch(own: Geometry, target: Geometry, name: str, other: str) -> str | None:
    """How two maps' pixels differ, other than in their order."""
    if own.size != target.size or (len(own.shape) > 1 and own.shape != target.shape):
        return (
            f"{name} has {own.describe()}, but {other} has {target.describe()}: "
            "maps must have the same length"
        )
    if own.frame is not None and own.frame != (target.frame or own.frame):
        return f"{name} is in the {own.frame} frame, but {other} is in the {target.frame} frame"
    if (own.wcs and target.nside) or (own.nside and own.origin and target.wcs):
        return f"one of {name} and {other} is an image, and one is HEALPix"
    if own.wcs and target.wcs and own.wcs != target.wcs:
        x, y = np.meshgrid(*(np.linspace(0, length - 1, 33) for length in own.shape[::-1]))
        first, second = own.projection, target.projection
        is_one_frame = np.abs(first.rotation - second.rotation).max() < _ONE_FRAME
        turn = first.rotation.T @ second.rotation if is_one_frame else np.eye(3)
        gaps = first.directions(x, y) @ turn - second.directions(x, y)
        if np.any(np.linalg.norm(gaps, axis=-1) > 0.01 * target.side):
            return f"{name} and {other} differ in position or resolution"
    return None


def check_same_pixels(own: Geometry, target: Geometry, name: str, other: str) -> None:
    if fault := mismatch(own, target, named(name, own), named(other, target)):
        raise InputError(f"{fault}. {HOW_TO_RESAMPLE}")


def named(name: str, geometry: Geometry | None) -> str:
    return f"{name} ({geometry.origin})" if geometry and geometry.origin else name


def reordered(values: np.ndarray, own: Geometry | None, target: Geometry | None) -> np.ndarray:
    """Values of no known order are taken to be in the target's."""
    if not (own and target and own.nside and target.nside) or own.nest == target.nest:
        return values
    import healpy

    place_in_own = healpy.nest2ring if target.nest else healpy.ring2nest
    return values[place_in_own(own.nside, np.arange(own.size))]
