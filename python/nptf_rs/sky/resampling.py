"""Putting a map on other pixels, by the rule for what it holds."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import units
from ..arguments.doubts import keeps_doubts
from ..arguments.messages import check_choice, import_extra
from ..arguments.values import MAX_PHOTONS, Floats, check_not_negative, generator, repeats
from ..errors import InputError
from .geometry import Geometry, reordered
from .maps import MapLike, geometry_of, mask_on_geometry, own_copy, with_nan_in_gaps
from .overlaps import Averager, centers, have_same_pixels, lie_within
from .skymap import SkyMap

KINDS = ("counts", "flux", "intensity", "exposure", "mask")
_KIND_OF_UNIT = {
    units.FLUX: "flux",
    units.EXPOSURE: "exposure",
    **dict.fromkeys([units.INTENSITY, f"{units.INTENSITY} MeV-1", "sr-1"], "intensity"),
}
_CELLS = 1024


@keeps_doubts()
def resample(
    values: MapLike,
    pixels: Any,
    kind: str | None = None,
    *,
    frame: str | None = None,
    seed: int = 0,
) -> SkyMap:
    """A map on other pixels. One that it does not cover in full is a gap, or in a mask is masked.

    Overlaps are exact between resolutions of HEALPix, and between Galactic or equatorial images if
    the `lat` extra is installed. Others are summed over small cells, which is good to about 1% in a
    pixel of a rough map.

    Args:
        values: A map that knows its pixels, or a HEALPix array.
        pixels: An nside, or a `Sky` or a map to take the pixels from.
        kind: "counts" gives each photon a random place in its old pixel, so counts stay whole and
            Poissonian. "flux" shares out a total for each pixel, such as expected counts.
            "intensity" takes the mean over the new pixel. "exposure" interpolates, and then takes
            the mean, with its zeros as gaps. "mask" masks a pixel if any part of it is. By
            default the unit says which.
        frame: For pixels that do not state it. For an nside, by default the map's own.
        seed: For counts.
    """
    given = own_copy(values, "the map to resample")
    kind = kind_of(values, given, kind)
    source, target = geometry_of(given), geometry_of(pixels)
    is_unstated = not np.isscalar(pixels) and target.frame is None
    target = replace(target, frame=target.frame or frame or source.frame)
    if is_unstated and frame is None and source.frame not in (None, "galactic"):
        raise InputError(
            f"the map is in the {source.frame} frame, and the new pixels do not say which they are "
            "in: give their `frame`"
        )
    if frame not in (None, target.frame):
        raise InputError(f"the new pixels are in the {target.frame} frame, not the {frame} one")
    source = replace(source, frame=source.frame or "galactic")
    target, file = replace(target, frame=target.frame or "galactic"), source.file_pixels
    file = file if not file or have_same_pixels(source, target) else replace(file, binning=0)
    target = replace(target, origin=None, file=file)
    given = with_unexposed_gaps(given) if kind == "exposure" else given
    flat = with_nan_in_gaps(given).ravel()
    if kind == "mask":
        return SkyMap(_mask(mask_on_geometry(given, source, "the mask"), source, target), target)
    if have_same_pixels(source, target):
        result = reordered(flat, source, target)
    elif kind == "counts":
        result = _scattered(flat, source, target, generator(seed))
    elif kind == "flux":
        result = _mean(flat / source.solid_angles(), source, target) * target.solid_angles()
    elif kind == "intensity":
        result = _mean(flat, source, target)
    else:
        result = Averager(source, target, is_smooth=True)(flat)
    if np.isnan(result).all():
        raise InputError(f"{source.origin or 'the map'} covers none of the new pixels in full")
    energies = getattr(given, "energies", None)
    return SkyMap(result, target, np.isnan(result), units.unit_of(given), energies)


def with_unexposed_gaps(exposure: Floats) -> Floats:
    """One of `own_copy`. Counts there would otherwise be fitted with their neighbours' exposure."""
    if not (is_zero := np.asarray(exposure) == 0).any():
        return exposure
    own: Any = exposure if isinstance(exposure, SkyMap) else SkyMap(exposure, None)
    return own.with_values(np.where(is_zero, np.nan, own.values), gaps=own.gaps | is_zero)


def kind_of(values: MapLike, copy: Floats, stated: str | None) -> str:
    if stated:
        check_choice("kind of map", stated, KINDS)
        return stated
    if getattr(values, "dtype", None) == np.dtype(bool):
        return "mask"
    unit = units.unit_of(copy)
    for known, kind in _KIND_OF_UNIT.items():
        if unit is not None and units.factor_to(unit, known):
            return kind
    raise InputError(f"say what the map holds, for each kind has its own rule: {', '.join(KINDS)}")


def _mean(values: Floats, source: Geometry, target: Geometry) -> Floats:
    """reproject has the exact overlaps of images. Onto HEALPix it only interpolates, which loses
    flux, and it knows no other axes than Galactic and equatorial ones."""
    ends = [each for each in (source, target) if each.wcs and not each.is_off_sky().any()]
    if len(ends) < 2 or any(each.projection.wcs.wcs.lngtyp not in ("GLON", "RA") for each in ends):
        return Averager(source, target, is_smooth=False)(values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        means, covered = import_extra("reproject", "lat").reproject_exact(
            (values.reshape(source.shape), source.projection.wcs),
            target.projection.wcs,
            target.shape,
        )
    means = np.where(np.abs(covered - 1) < 1e-3, means, np.nan).ravel()
    # It misjudges some overlaps of large pixels, and those at a seam.
    holes = np.flatnonzero(np.isnan(means))
    across, up = (_CELLS - 1) * np.indices((2, 2)).reshape(2, 4)
    corners = target.cell_vectors(holes[:, None], across, up, _CELLS)
    holes = holes[np.isfinite(np.append(values, np.nan)[source.pixels_at(corners)]).all(axis=1)]
    if holes.size:
        means[holes] = Averager(source, target, False, holes)(values)[holes]
    return means


def _mask(masked: np.ndarray, source: Geometry, target: Geometry) -> np.ndarray:
    result = ~(Averager(source, target, is_smooth=False)(masked.astype(float)) == 0)
    holders = target.pixels_at(centers(source)[masked])
    result[holders[holders >= 0]] = True
    return result


def _scattered(
    counts: Floats, source: Geometry, target: Geometry, rng: np.random.Generator
) -> Floats:
    known = ~np.isnan(counts)
    check_not_negative(counts, known, "the counts map")
    if np.any(counts[known] % 1):
        raise InputError('these counts are not whole numbers: resample expected counts as "flux"')
    if np.nansum(counts) > MAX_PHOTONS:
        raise InputError(f"it has more photons than the limit of {MAX_PHOTONS:.0e} to resample")
    result = np.zeros(target.size + 1)
    for pixels in repeats(np.where(known, counts, 0).astype(np.int64)):
        across, up = rng.integers(_CELLS, size=(2, pixels.size))
        vectors = source.cell_vectors(pixels, across, up, _CELLS)
        np.add.at(result, target.pixels_at(vectors), 1)
    covered = lie_within(target, lambda each: np.append(known, False)[source.pixels_at(each)])
    holders = target.pixels_at(centers(source)[~known])
    covered[holders[holders >= 0]] = False
    return np.where(covered, result[:-1], np.nan)
