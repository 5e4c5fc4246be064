"""NPTFit's masks. True is masked."""

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import Flags
from ..sky import masks
from ..sky.geometry import Geometry
from ..sky.maps import mask_on_geometry


def make_plane_mask(band_mask_range: float, nside: int) -> Flags:
    return masks.band(nside, band_mask_range)


def make_long_mask(l_deg_min: float, l_deg_max: float, nside: int) -> Flags:
    return masks.outside_longitudes(nside, l_deg_min, l_deg_max)


def make_lat_mask(b_deg_min: float, b_deg_max: float, nside: int) -> Flags:
    return masks.outside_latitudes(nside, b_deg_min, b_deg_max)


def make_ring_mask(inner: float, outer: float, ring_b: float, ring_l: float, nside: int) -> Flags:
    return masks.outside_ring(nside, inner, outer, lon=ring_l, lat=ring_b)


def make_mask_total(
    nside: int = 128,
    band_mask: bool = False,
    band_mask_range: float = 30,
    l_mask: bool = False,
    l_deg_min: float = -30,
    l_deg_max: float = 30,
    b_mask: bool = False,
    b_deg_min: float = -30,
    b_deg_max: float = 30,
    mask_ring: bool = False,
    inner: float = 0,
    outer: float = 30,
    ring_b: float = 0,
    ring_l: float = 0,
    custom_mask: ArrayLike | None = None,
) -> Flags:
    """The band is masked inside its range, and the others outside theirs."""
    is_placed = band_mask or l_mask or b_mask or mask_ring
    geometry = Geometry.healpix(nside, frame="galactic" if is_placed else None)
    total = np.zeros(geometry.size, dtype=bool)
    if band_mask:
        total |= make_plane_mask(band_mask_range, nside)
    if l_mask:
        total |= make_long_mask(l_deg_min, l_deg_max, nside)
    if b_mask:
        total |= make_lat_mask(b_deg_min, b_deg_max, nside)
    if mask_ring:
        total |= make_ring_mask(inner, outer, ring_b, ring_l, nside)
    if custom_mask is not None:
        total |= mask_on_geometry(custom_mask, geometry, "custom_mask")
    return total
