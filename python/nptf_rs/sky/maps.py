"""A map that knows its own geometry, and the checks that maps fit together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._values import Flags, Floats, float_array, frozen
from ..errors import InputError
from .geometry import Geometry

UNSEEN = -1.6375e30


@dataclass(frozen=True, eq=False, repr=False)
class SkyMap:
    """A map from `read_map`. It can stand wherever an array can."""

    values: Floats
    """In RING order if HEALPix, and NaN where the file has no value."""
    geometry: Geometry
    gaps: Flags
    """Where the file says that it has no data. A NaN elsewhere is a fault."""

    @property
    def nside(self) -> int | None:
        return self.geometry.nside

    @property
    def frame(self) -> str | None:
        """`None` if the file does not say."""
        return self.geometry.frame

    @property
    def pixel_area(self) -> float | None:
        """In steradians."""
        return self.geometry.pixel_area

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype) if copy else np.asarray(self.values, dtype=dtype)

    def __repr__(self) -> str:
        return f"SkyMap({self.geometry.origin!r}, {self.geometry.describe()})"


MapLike = ArrayLike | SkyMap


def own_copy(values: MapLike, name: str) -> Floats | SkyMap:
    return values if isinstance(values, SkyMap) else float_array(values, name)


def is_unseen(values: Floats) -> np.ndarray:
    # The sentinel is often rounded to single precision.
    return (values < UNSEEN * (1 - 1e-5)) & (values > UNSEEN * (1 + 1e-5))


def title(name: str, values: object) -> str:
    """What to call a map in an error."""
    return f"{name} ({values.geometry.origin})" if isinstance(values, SkyMap) else name


def check_same_frame(maps: list[object]) -> str | None:
    """The frame that the maps state, if any does."""
    stated = [m.geometry for m in maps if isinstance(m, SkyMap) and m.frame is not None]
    for other in stated[1:]:
        if other.frame != stated[0].frame:
            raise InputError(
                f"{stated[0].origin} is in the {stated[0].frame} frame, "
                f"but {other.origin} is in the {other.frame} frame"
            )
    return stated[0].frame if stated else None


def on_geometry(values: Floats | SkyMap, target: Geometry, name: str) -> Floats:
    """The flat values of a map in `target`'s order, if it has the same pixels."""
    name = title(name, values)
    counts = "the counts map" + (f" ({target.origin})" if target.origin else "")
    own = values.geometry if isinstance(values, SkyMap) else Geometry(values.shape)
    array = np.asarray(values)
    if own.size != target.size or (array.ndim > 1 and own.shape != target.shape):
        raise InputError(
            f"{name} has {own.describe()}, but {counts} has {target.describe()}: "
            "maps must have the same length"
        )
    if own.frame is not None and own.frame != (target.frame or own.frame):
        raise InputError(
            f"{name} is in the {own.frame} frame, but {counts} is in the {target.frame} frame"
        )
    if own.wcs and target.wcs and own.wcs != target.wcs:
        offsets = own.sky_coordinates().separation(target.sky_coordinates()).radian
        if np.nanmax(offsets) > 0.01 * np.sqrt(target.pixel_area or 0.0):
            raise InputError(f"{name} and {counts} differ in position or resolution")
    return in_order_of(target, array, own)


def in_order_of(target: Geometry, values: np.ndarray, own: Geometry) -> np.ndarray:
    """A `SkyMap` is in RING order, and a plain array is taken to be in the target's."""
    if own.nside is not None and target.nest:
        import healpy

        return frozen(values[healpy.nest2ring(own.nside, np.arange(own.size))])
    return values.reshape(-1)


def mask_on_geometry(mask: MapLike, target: Geometry, name: str) -> np.ndarray:
    """Flat booleans. A pixel that a mask file leaves out is masked."""
    values = on_geometry(own_copy(mask, name), target, name)
    absent = np.isnan(values) & isinstance(mask, SkyMap)
    unclear = (values != 0) & (values != 1) & ~absent
    if unclear.any():
        pixel = int(unclear.argmax())
        raise InputError(
            f"{title(name, mask)} must hold only True and False, or 1 and 0, "
            f"but pixel {pixel} is {values[pixel]:g}"
        )
    return values != 0
