"""Taking in whatever stands for a map, and the checks that maps fit together."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.messages import warn
from ..arguments.units import factor_of, unit_of
from ..arguments.values import Flags, Floats, float_array, frozen
from ..errors import InputError
from .geometry import (
    HOW_TO_RESAMPLE,
    Geometry,
    check_same_pixels,
    check_size,
    named,
    nside_of,
    reordered,
)
from .skymap import SkyMap, place_of

UNSEEN = -1.6375e30
MapLike = ArrayLike | SkyMap
_OVERRULE = ". If a file's unit is wrong, give the right one to read_map as `unit`"


def own_copy(values: Any, name: str) -> Floats:
    """Read-only floats. They are a `SkyMap` if they have a place, a unit or hidden entries."""
    if is_gammapy(values):
        return _from_gammapy(values, name)
    if isinstance(values, SkyMap):
        if values.dtype == np.float64 and not values.flags.writeable:
            return values
        array = float_array(values.values, name)
        if values.gaps.any():
            array = frozen(np.where(values.gaps, np.nan, array))
        return values.with_values(array)
    hidden = getattr(values, "mask", None) if isinstance(values, np.ndarray) else None
    if hidden is None and unit_of(values) is None:
        return float_array(values, name)
    array = float_array(np.asarray(getattr(values, "unmasked", values)), name)
    gaps = np.broadcast_to(False if hidden is None else hidden, array.shape)
    # A masked array keeps the attributes of the map that it was made from.
    place = getattr(values, "geometry", None)
    place = place if place is not None and place.shape == array.shape else None
    return SkyMap(frozen(np.where(gaps, np.nan, array)), place, gaps, unit_of(values))


def is_gammapy(values: Any) -> bool:
    return hasattr(values, "geom") and hasattr(values, "to_hdulist")


def is_unseen(values: Floats) -> np.ndarray:
    # The sentinel is often rounded to single precision.
    return (values < UNSEEN * (1 - 1e-5)) & (values > UNSEEN * (1 + 1e-5))


def with_nan_in_gaps(values: Floats) -> Floats:
    """A plain array, of one of `own_copy`."""
    array = np.asarray(values)
    return np.where(is_unseen(array), np.nan, array)


def gaps_on(values: Floats, target: Geometry) -> Flags:
    """Flat, in the target's order."""
    gaps = is_unseen(np.asarray(values))
    if isinstance(values, SkyMap):
        gaps = gaps | values.gaps
    return reordered(gaps, place_of(values), target).reshape(-1)


def title(name: str, values: object) -> str:
    """What to call a map in an error."""
    return named(name, place_of(values))


def cover_of(values: Any) -> str:
    """A sentence to follow an error about a gap, for a map that is on the sky."""
    place = place_of(values)
    if place is None or not (place.nside or place.wcs):
        return ""
    known = ~np.isnan(np.asarray(values, dtype=float))
    colatitude, lon = (np.degrees(each)[known] for each in place.galactic_angles())
    if not lon.size:
        return ". It covers nothing"
    lon = min((lon + 180) % 360 - 180, lon % 360, key=np.ptp)
    return (
        f". It covers l from {lon.min():.4g}° to {lon.max():.4g}°, and b from "
        f"{90 - colatitude.max():.4g}° to {90 - colatitude.min():.4g}°"
    )


def converted(values: Floats, unit: str, name: str) -> Floats:
    """One of `own_copy` in `unit`. It keeps its place."""
    factor = factor_of(unit_of(values), unit, title(name, values), _OVERRULE)
    if factor == 1 or not isinstance(values, SkyMap):
        return values
    return values.with_values(frozen(np.array(with_nan_in_gaps(values) * factor)), unit=unit)


def check_same_frame(maps: list[Any]) -> str | None:
    """The frame that the maps state, if any does."""
    stated = [m.geometry for m in maps if isinstance(m, SkyMap) and m.frame is not None]
    for other in stated[1:]:
        if other.frame != stated[0].frame:
            raise InputError(
                f"{stated[0].origin or 'one map'} is in the {stated[0].frame} frame, "
                f"but {other.origin or 'another'} is in the {other.frame} frame. {HOW_TO_RESAMPLE}"
            )
    return stated[0].frame if stated else None


def on_geometry(values: Floats, target: Geometry, name: str) -> Floats:
    """The flat values of a map in `target`'s order, if it has the same pixels."""
    own = place_of(values) or Geometry(values.shape)
    check_same_pixels(own, target, name, "the counts map")
    return frozen(reordered(np.asarray(values), own, target).reshape(-1))


def mask_on_geometry(mask: MapLike, target: Geometry, name: str) -> np.ndarray:
    """Flat booleans. A pixel that a mask leaves out is masked."""
    if is_gammapy(mask):
        warn(
            f"{name} is a gammapy map. True is masked here, so if it marks what to fit, give ~mask"
        )
    mask = own_copy(mask, name)
    values = on_geometry(mask, target, name)
    absent = gaps_on(mask, target) | (np.isnan(values) & isinstance(mask, SkyMap))
    unclear = (values != 0) & (values != 1) & ~absent
    if unclear.any():
        pixel = int(unclear.argmax())
        raise InputError(
            f"{title(name, mask)} must hold only True and False, or 1 and 0, "
            f"but pixel {pixel} is {values[pixel]:g}"
        )
    return values != 0


def question_sense(mask: MapLike, remedy: str) -> None:
    """X-ray tools write 1 for a good pixel. This is for an image's mask just as a file gave it."""
    place = place_of(mask)
    is_read = place is not None and place.origin and np.asarray(mask).dtype.kind == "f"
    if is_read and len(np.shape(mask)) == 2 and (share := np.mean(np.asarray(mask) == 1)) > 0.5:
        warn(
            f"{title('the mask', mask)} is 1 in {share:.0%} of its pixels, and those are left out. "
            f"If 1 marks the good pixels, {remedy}"
        )


def geometry_of(pixels: Any, nest: bool = False, frame: str | None = None) -> Geometry:
    """From an nside, a `Sky` or a map. `nest` and `frame` are for one that does not say."""
    if is_gammapy(pixels):
        pixels = _from_gammapy(pixels if pixels.geom.is_flat else pixels.sum_over_axes(), "the map")
    own = pixels if isinstance(pixels, Geometry) else getattr(pixels, "geometry", None)
    if own is None and np.ndim(pixels) == 0:
        own = Geometry.healpix(pixels, nest)
    elif own is None:
        nside = nside_of(np.size(pixels)) if np.ndim(pixels) == 1 else None
        own = Geometry.healpix(nside, nest) if nside else Geometry(np.shape(pixels))
    check_size(own.size, "the map would have")
    return replace(own, frame=own.frame or frame, origin=own.origin if own.frame else None)


def map_like(pixels: Any, values: np.ndarray, geometry: Geometry) -> Any:
    """A map if `pixels` knows its place, and an array if it is an nside or an array."""
    if getattr(pixels, "geometry", None) is None and not is_gammapy(pixels):
        return values.reshape(geometry.shape)
    gaps = np.isnan(values) if values.dtype.kind == "f" else None
    return SkyMap(values, replace(geometry, origin=None), gaps)


def _from_gammapy(given: Any, name: str) -> SkyMap:
    from ..formats.gammapy_maps import from_gammapy

    return from_gammapy(given, name)
