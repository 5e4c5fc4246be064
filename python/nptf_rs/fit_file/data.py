"""The [data] and [mask] tables of a fit's file."""

import contextlib
import os
from typing import Any

import numpy as np

from .. import masks
from ..arguments.units import ANGLE, EXPOSURE, SOLID_ANGLE, parse_quantity
from ..arguments.values import number
from ..errors import InputError
from ..psf.tables import PSF
from ..sky import Sky, SkyMap
from ..sky.maps import check_same_frame, mask_on_geometry
from ..sky.sky import geometry_of_counts, map_on
from .map_files import MapFiles
from .psfs import read_psf
from .responses import read_effective_area, read_photons_per_erg
from .sections import NUMBER, Section
from .values import ValueReader, read_position

_DATA_KEYS = (
    "counts",
    "exposure",
    "pixels",
    "energies",
    "ordering",
    "frame",
    "pixel_area",
    "pixel_size",
    "reference_exposure",
    "exposure_groups",
    "smooth_shapes",
    "effective_area",
    "photons_per_erg",
    "rebin",
    "gammapy",
    "catalog",
)
# How a message about a sky begins, and the key that it is about.
_SUBJECTS = {"the counts": "counts", "the exposure": "exposure", "the effective": "effective_area"}
_SUBJECTS |= {key: key for key in ("reference_exposure", "photons_per_erg")}
_RANGES: dict[str, tuple[Any, str]] = {
    "longitudes": (masks.outside_longitudes, "galactic"),
    "latitudes": (masks.outside_latitudes, "galactic"),
    "right_ascensions": (masks.outside_longitudes, "equatorial"),
    "declinations": (masks.outside_latitudes, "equatorial"),
}
_MASK_KEYS = ("band", "ring", *_RANGES, "discs", "files", "regions", "catalog")


def read_sky(section: Section, files: MapFiles, reader: ValueReader) -> tuple[Sky, PSF]:
    """With its PSF, which a catalog's mask may need."""
    data, mask = section.section("data").allow(*_DATA_KEYS), section.section("mask")
    counts = files.counts
    exposure, options = _exposure(data, files), _options(data, files)
    entries = mask.items("files") if "files" in mask.allow(*_MASK_KEYS) else []
    mask_files = [files.read(*entry, "invert", kind="mask") for entry in entries]
    stated = check_same_frame(list(files.maps.values()))
    if stated and files.frame not in (None, stated):
        raise data.error("frame", f"the maps say that they are in the {stated} frame")
    options["frame"] = stated or files.frame
    with data.blamed():
        geometry = geometry_of_counts(
            counts, exposure, False, options.get("pixel_area"), options["frame"]
        )
    hidden = np.array(files.dataset.sky.mask) if files.dataset else np.zeros(geometry.size, bool)
    with mask.blamed("files"):
        for values in mask_files:
            hidden |= mask_on_geometry(values, geometry, "the mask")
    pixels = counts.with_values(counts.values, geometry=geometry)
    psf = read_psf(section.section("psf"), pixels, files, reader)
    if "catalog" in mask:
        files.catalogs.see_through(pixels, psf, files.energies)
    for key in mask.values.keys() - {"files"}:
        with mask.blamed(key):
            hidden |= np.asarray(_placed_mask(mask, key, pixels, files)).ravel()
    try:
        sky = Sky(counts, exposure, hidden, **options, energies=files.energies)
    except InputError as error:
        keys = (key for words, key in _SUBJECTS.items() if str(error).startswith(words))
        raise data.error(next(filter(data.__contains__, keys), None), str(error)) from None
    files.catalogs.see_through(sky, psf, sky.energies)
    return sky, psf


def _exposure(data: Section, files: MapFiles) -> Any:
    if files.dataset is not None:
        sky = files.dataset.sky
        return map_on(sky, sky.exposure).with_values(sky.exposure, unit=EXPOSURE)
    if files.lat is not None and "exposure" not in data:
        return files.lat.data.exposure
    return _number_or_map(data, "exposure", files)


def _number_or_map(data: Section, key: str, files: MapFiles) -> Any:
    given = data.get(key, (str, dict, *NUMBER))
    if isinstance(given, str) and not os.path.exists(files.path_of(given)):
        # A missing file whose name begins with a digit is still reported as one.
        with contextlib.suppress(InputError):
            given = given if (quantity := parse_quantity(given)) is None else quantity
    return files.read(data, key, kind="exposure") if isinstance(given, str | dict) else given


def _options(data: Section, files: MapFiles) -> dict[str, Any]:
    """Those of `Sky`."""
    options = data.optional(reference_exposure=NUMBER)
    if "pixel_size" in data and "pixel_area" in data:
        raise data.error("pixel_size", "give a positive pixel_size or a pixel_area, not both")
    for key, unit in (("pixel_size", ANGLE), ("pixel_area", SOLID_ANGLE)):
        if key in data:
            with data.blamed(key):
                size = number(data.get(key, NUMBER), key, positive=True, unit=unit)
            area = np.radians(size) ** 2 if unit == ANGLE else size
            options["pixel_area"] = area * files.factor**2
    energies = files.energies or files.counts.energies
    if isinstance(area := data.values.get("effective_area"), dict) and "file" not in area:
        options["effective_area"] = read_effective_area(data, energies, files.path_of)
    elif area is not None:
        options["effective_area"] = _number_or_map(data, "effective_area", files)
    if "photons_per_erg" in data:
        options["photons_per_erg"] = read_photons_per_erg(data, energies)
    return options


def _placed_mask(mask: Section, key: str, pixels: SkyMap, files: MapFiles) -> np.ndarray:
    if key == "catalog":
        entries = (holder.section(name) for holder, name in mask.items(key))
        return np.any(list(map(files.catalogs.mask, entries)), axis=0)
    if key == "regions":
        return np.any([_regions(*entry, pixels, files) for entry in mask.items(key)], axis=0)
    if key == "band":
        return masks.band(pixels, mask.get(key, NUMBER))
    if key in _RANGES:
        return _RANGES[key][0](pixels, *mask.numbers(key, 2), coordinates=_RANGES[key][1])
    if key == "ring":
        (lon, lat), frame = read_position(ring := mask.section(key), "inner", "outer", usual=0)
        radii = ring.optional(inner=NUMBER, outer=NUMBER)
        return masks.outside_ring(pixels, **radii, lon=lon, lat=lat, coordinates=frame)
    return _discs([holder.section(name) for holder, name in mask.items(key)], pixels)


def _regions(holder: Section, key: str, pixels: SkyMap, files: MapFiles) -> np.ndarray:
    name, is_inverted = holder.get(key, (str, dict)), False
    if isinstance(name, dict):
        entry = holder.section(key).allow("file", "invert")
        name, is_inverted = entry.get("file", str), entry.get("invert", bool, False)
    return np.asarray(masks.from_regions(pixels, files.path_of(name))) != is_inverted


def _discs(discs: list[Section], pixels: SkyMap) -> np.ndarray:
    hidden = np.zeros(pixels.shape, dtype=bool)
    rows: dict[str, list[Any]] = {}
    for disc in discs:
        place, frame = read_position(disc, "radius")
        rows.setdefault(frame, []).append([*place, disc.get("radius", NUMBER)])
    for frame, own in rows.items():
        lon, lat, radii = map(list, zip(*own, strict=True))
        hidden |= np.asarray(masks.discs(pixels, lon, lat, radii, coordinates=frame))
    return hidden
