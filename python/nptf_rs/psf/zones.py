"""A PSF that differs between the zones of a map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.units import ANGLE
from ..arguments.values import Floats, Integers, float_array, frozen, refuse_pixels, whole_number
from ..errors import InputError
from ..sky.geometry import Geometry, nside_of
from ..sky.maps import MapLike, on_geometry, own_copy, with_nan_in_gaps
from ..sky.masks import outside_ring
from .tables import PSF

_MAX_ZONES = 256


@dataclass(frozen=True, eq=False, init=False, repr=False)
class _Zoned(PSF):
    """Its own table is the mean of the zones'."""

    labels: Any = None
    parts: Any = None

    def zones(self, geometry: Geometry) -> list[tuple[PSF, Any]]:
        labels = on_geometry(self.labels, geometry, "the map of the PSF's zones")
        return [(part, labels == label) for label, part in self.parts.items()]

    def of_zone(self, number: int) -> PSF:
        return list(self.parts.values())[number]

    def zone_numbers(self, geometry: Geometry, kept: Any) -> Integers | None:
        labels = on_geometry(self.labels, geometry, "the map of the PSF's zones")
        numbers = np.full(geometry.size, -1)
        for place, label in enumerate(self.parts):
            numbers[labels == label] = place
        refuse_pixels(kept & (numbers < 0), labels, "the PSF's zone", "unknown")
        return numbers

    def check_fits(self, geometry: Geometry) -> None:
        for part, _ in self.zones(geometry):
            part.check_fits(geometry)

    def wings(self, radius: float) -> PSF:
        other = super().wings(radius)
        vars(other)["parts"] = {label: part.wings(radius) for label, part in self.parts.items()}
        return other

    def widened(self, factor: float) -> PSF:
        return by_zone(self.labels, {key: own.widened(factor) for key, own in self.parts.items()})

    def spread(self, values: Floats, nest: bool) -> Floats:
        nside = nside_of(values.size) if values.ndim == 1 else None
        geometry = Geometry.healpix(nside, nest) if nside else Geometry(values.shape)
        total = np.zeros(values.shape)
        for part, inside in self.zones(geometry):
            total += part.spread(values * inside.reshape(values.shape), nest)
        return total

    def __repr__(self) -> str:
        return self._described(f"{len(self.parts)} zones")


def by_zone(zones: MapLike, psfs: Mapping[int, PSF] | Sequence[PSF]) -> PSF:
    """A PSF for each whole number in the map `zones`.

    A pixel takes its sources to be in its own zone, so zones should be much wider than the PSF.

    Args:
        zones: A map of whole numbers.
        psfs: A mapping from those numbers to PSFs, or a list from zone 0 on.
    """
    if not isinstance(psfs, Mapping | Sequence) or not 0 < len(psfs) <= _MAX_ZONES:
        raise InputError(f"the zones need a list or a mapping of 1 to {_MAX_ZONES} PSFs")
    listed = psfs.items() if isinstance(psfs, Mapping) else enumerate(psfs)
    parts = {whole_number(label, "a zone", -(2**31)): part for label, part in listed}
    if any(type(part) is not PSF for part in parts.values()):
        raise InputError("each zone needs a PSF, which has no zones of its own")
    if any(part.scale is not None for part in parts.values()):
        raise InputError("a zone cannot have a free scale of its own: scale the PSF of all zones")
    if len({(each.nside, each.profile is None) for each in parts.values()}) > 1:
        raise InputError("the zones' PSFs must be for the same pixels, and all tables or all not")
    labels = own_copy(zones, "the map of the PSF's zones")
    sizes = np.array([np.sum(with_nan_in_gaps(labels) == label) for label in parts])
    if not sizes.any():
        raise InputError(f"no pixel is in any of the zones {', '.join(map(str, parts))}")
    psf, shares = object.__new__(_Zoned), zip(parts.values(), sizes / sizes.sum(), strict=True)
    vars(psf).update(
        vars(next(iter(parts.values()))),
        fractions=frozen(np.concatenate([part.fractions for part in parts.values()])),
        weights=frozen(np.concatenate([part.weights * share for part, share in shares])),
        labels=labels,
        parts=parts,
    )
    return psf


def off_axis(
    pixels: Any,
    lon: float,
    lat: float,
    edges: Sequence[float],
    psfs: Sequence[PSF],
    *,
    coordinates: str = "galactic",
) -> PSF:
    """A PSF for each ring around a telescope's axis, as the zones of `by_zone`.

    Args:
        lon, lat: Of the axis, in degrees.
        edges: The rising angles from the axis at which one ring ends and the next begins.
        psfs: From the axis outward, and one more than the edges.
    """
    radii = float_array(edges, "the rings' edges", ANGLE).ravel()
    if not isinstance(psfs, Sequence) or len(psfs) != radii.size + 1:
        raise InputError(f"{radii.size} edges need a list of {radii.size + 1} PSFs")
    if not radii.size or not np.all(np.diff(radii, prepend=0) > 0):
        raise InputError(f"the rings' edges must be positive and rise, not {edges}")
    where: dict[str, Any] = {"lon": lon, "lat": lat, "coordinates": coordinates}
    return by_zone(sum(1 * outside_ring(pixels, outer=own, **where) for own in radii), psfs)
