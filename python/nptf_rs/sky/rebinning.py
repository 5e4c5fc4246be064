"""Joining a map's pixels into larger ones."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import warn
from ..arguments.units import unit_of
from ..arguments.values import whole_number
from ..errors import InputError
from .geometry import Geometry, reordered
from .maps import (
    UNSEEN,
    MapLike,
    geometry_of,
    is_unseen,
    mask_on_geometry,
    own_copy,
    with_nan_in_gaps,
)
from .projection import projection
from .resampling import kind_of, with_unexposed_gaps
from .skymap import SkyMap


@keeps_doubts()
def rebin(values: MapLike, factor: int, kind: str | None = None) -> Any:
    """A map whose pixels are `factor` times as wide. One that holds a gap is a gap.

    An exposure's zeros are gaps too, so that photons without exposure are never fitted.

    Rows and columns at an image's far edges that fill no new pixel are left out, with a warning.

    Args:
        values: An image or a HEALPix map.
        factor: For HEALPix, a power of two.
        kind: As in `resample`. "counts" and "flux" are summed, "intensity" and "exposure" are
            averaged, and a "mask" masks a pixel if any part of it is masked.
    """
    given, factor = own_copy(values, "the map to rebin"), whole_number(factor, "factor", 1)
    kind = kind_of(values, given, kind)
    join: Any = np.any if kind == "mask" else np.sum if kind in ("counts", "flux") else np.mean
    return joined(with_unexposed_gaps(given) if kind == "exposure" else given, factor, join)


def middle_label(labels: np.ndarray, axis: int) -> np.ndarray:
    """One that is among them, and the majority's if there is one."""
    return np.quantile(labels, 0.5, axis=axis, method="lower")


def joined(given: Any, factor: int, join: Callable[..., Any]) -> Any:
    """`join` reduces the old pixels of each new one, along an `axis`."""
    old, is_mask = geometry_of(given), join is np.any
    flat = mask_on_geometry(given, old, "the mask") if is_mask else with_nan_in_gaps(given).ravel()
    blocks, new = (_of_healpix if old.nside else _of_image)(flat, old, factor)
    result = join(blocks, axis=-1).ravel()
    if old.nside:
        result = reordered(result, dataclasses.replace(new, nest=True), new)
    if not isinstance(given, SkyMap):
        if not is_mask and is_unseen(given).any() and not np.isnan(given).any():
            result[np.isnan(result)] = UNSEEN
        return result.reshape(new.shape)
    if is_mask:
        return SkyMap(result, new)
    return SkyMap(result, new, np.isnan(result), unit_of(given), given.energies)


def _of_healpix(flat: np.ndarray, old: Geometry, factor: int) -> tuple[np.ndarray, Geometry]:
    """The old pixels of each new one, in NESTED order."""
    assert old.nside is not None
    if old.nside & (old.nside - 1) or old.nside % factor:
        raise InputError(
            f"a map of nside {old.nside} cannot be rebinned by {factor}: both must be powers of "
            "two, and the factor no larger. Use resample"
        )
    nested = reordered(flat, old, dataclasses.replace(old, nest=True))
    new = Geometry.healpix(old.nside // factor, old.nest, old.frame)
    return nested.reshape(-1, factor**2), dataclasses.replace(new, file=old.file)


def _of_image(flat: np.ndarray, old: Geometry, factor: int) -> tuple[np.ndarray, Geometry]:
    if len(old.shape) != 2 or min(old.shape) < factor:
        raise InputError(
            f"a map of {old.describe()} cannot be rebinned by {factor}: it must be HEALPix, or an "
            "image at least that wide"
        )
    (rows, lost_rows), (columns, lost_columns) = (divmod(length, factor) for length in old.shape)
    if lost_rows or lost_columns:
        warn(
            f"{factor} does not divide {old.describe()}, so the last {lost_rows} rows and "
            f"{lost_columns} columns are left out"
        )
    image = flat.reshape(old.shape)[: rows * factor, : columns * factor]
    blocks = image.reshape(rows, factor, columns, factor).swapaxes(1, 2)
    area, wcs = old.pixel_area and old.pixel_area * factor**2, None
    if old.wcs:
        wcs = _scaled_header(old, factor)
        area = projection(wcs, old.frame).typical_area((rows, columns))
    file = old.file_pixels
    file = file and dataclasses.replace(file, binning=file.binning * factor)
    new = Geometry((rows, columns), frame=old.frame, pixel_area=area, wcs=wcs, file=file)
    return blocks.reshape(rows, columns, -1), new


def _scaled_header(old: Geometry, factor: int) -> str:
    wcs = old.projection.wcs.deepcopy()
    if wcs.has_distortion:
        raise InputError("an image with a distortion in its coordinates cannot be rebinned")
    wcs.wcs.crpix = (wcs.wcs.crpix - 0.5) / factor + 0.5
    if wcs.wcs.has_cd():
        wcs.wcs.cd = wcs.wcs.cd * factor
    else:
        wcs.wcs.cdelt = wcs.wcs.cdelt * factor
    return wcs.to_header().tostring()
