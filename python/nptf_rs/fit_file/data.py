"""The [data], [mask] and [psf] tables of a fit's file."""

import contextlib
import os
from typing import Any

import numpy as np

from .. import masks, psf
from ..arguments.units import ANGLE, EXPOSURE, SOLID_ANGLE, parse_quantity
from ..arguments.values import number
from ..errors import InputError
from ..likelihood.psf_scale import with_scale
from ..psf.tables import PSF
from ..sky import Sky, SkyMap
from ..sky.maps import check_same_frame, mask_on_geometry
from ..sky.rebinning import middle_label
from ..sky.sky import geometry_of_counts, map_on
from .map_files import MapFiles
from .responses import read_effective_area, read_photons_per_erg
from .sections import NUMBER, Section
from .values import ValueReader

_KING_KEYS = ("sigma", "gamma", "core_radius", "slope", "half_energy_width")
_PSF_KEYS = {
    "gaussian": ("sigma", "nodes"),
    "king": (*_KING_KEYS, "max_radius", "nodes"),
    "double_king": ("core_fraction", "sigmas", "gammas", "max_radius", "nodes"),
    "profile": ("radii", "densities", "nodes"),
    "table": ("fractions", "weights"),
    "image": ("image", "image_pixel_size", "nodes"),
    "errors": ("errors", "weights", "containment", "nodes"),
    "zones": ("zones", "psfs"),
}
_LISTS = ("sigmas", "gammas", "radii", "densities", "fractions", "weights")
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
)
# How a message about a sky begins, and the key that it is about.
_SUBJECTS = {"the counts": "counts", "the exposure": "exposure", "the effective": "effective_area"}
_SUBJECTS |= {key: key for key in ("reference_exposure", "photons_per_erg")}
_DISC_KEYS = {"galactic": ("lon", "lat", "radius"), "equatorial": ("ra", "dec", "radius")}
_MASK_KEYS = ("band", "ring", "longitudes", "latitudes", "discs", "files", "regions", "catalog")


def read_sky(data: Section, mask: Section, files: MapFiles) -> Sky:
    data.allow(*_DATA_KEYS)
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
    for key in mask.values.keys() - {"files"}:
        with mask.blamed(key):
            pixels = counts.with_values(counts.values, geometry=geometry)
            hidden |= np.asarray(_placed_mask(mask, key, pixels, files)).ravel()
    try:
        return Sky(counts, exposure, hidden, **options, energies=files.energies)
    except InputError as error:
        keys = (key for words, key in _SUBJECTS.items() if str(error).startswith(words))
        raise data.error(next(filter(data.__contains__, keys), None), str(error)) from None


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
        lat = files.needed_lat(mask, key)
        return np.any([lat.mask(holder.section(name)) for holder, name in mask.items(key)], axis=0)
    if key == "regions":
        return np.any([_regions(*entry, pixels, files) for entry in mask.items(key)], axis=0)
    if key == "band":
        return masks.band(pixels, mask.get(key, NUMBER))
    if key == "longitudes":
        return masks.outside_longitudes(pixels, *mask.numbers(key, 2))
    if key == "latitudes":
        return masks.outside_latitudes(pixels, *mask.numbers(key, 2))
    if key == "ring":
        keys = ("inner", "outer", "lon", "lat")
        return masks.outside_ring(
            pixels, **mask.section(key).allow(*keys).optional(**dict.fromkeys(keys, NUMBER))
        )
    return _discs([holder.section(name) for holder, name in mask.items(key)], pixels)


def _regions(holder: Section, key: str, pixels: SkyMap, files: MapFiles) -> np.ndarray:
    name, is_inverted = holder.get(key, (str, dict)), False
    if isinstance(name, dict):
        entry = holder.section(key).allow("file", "invert")
        name, is_inverted = entry.get("file", str), entry.get("invert", bool, False)
    return np.asarray(masks.from_regions(pixels, files.path_of(name))) != is_inverted


def _discs(discs: list[Section], pixels: SkyMap) -> np.ndarray:
    hidden = np.zeros(pixels.shape, dtype=bool)
    for frame, keys in _DISC_KEYS.items():
        if own := [d.allow(*keys) for d in discs if ("ra" in d or "dec" in d) == ("ra" in keys)]:
            columns = ([disc.get(part, NUMBER) for disc in own] for part in keys)
            hidden |= np.asarray(masks.discs(pixels, *columns, coordinates=frame))
    return hidden


def _optional_keys(kind: str, section: Section) -> list[str]:
    keys = ["max_radius", "nodes", "image_pixel_size", "containment"] + ["weights"] * (
        kind == "errors"
    )
    # A King function is given by sigma and gamma, unless one of its other names is used.
    uses_other_names = kind == "king" and section.values.keys() & _KING_KEYS[2:]
    return [*keys, *(_KING_KEYS if uses_other_names else _KING_KEYS[2:])]


def read_psf(section: Section, sky: Sky, files: MapFiles, reader: ValueReader) -> PSF:
    rest = {key: value for key, value in section.values.items() if key != "scale"}
    plain = _unscaled_psf(section.with_values(rest, section), sky, files, reader)
    if "scale" not in section:
        return plain
    with section.blamed("scale"):
        return with_scale(plain.scaled(reader.value(section, "scale")))[0]


def _unscaled_psf(section: Section, sky: Sky, files: MapFiles, reader: ValueReader) -> PSF:
    if not section.values and files.dataset is not None:
        return files.dataset.psf
    if not section.values:
        has_table = files.lat is not None and "psf" in files.lat.section
        return files.lat.data.psf if files.lat and has_table else PSF()
    section.allow(
        "kind", "scale", *dict.fromkeys(key for keys in _PSF_KEYS.values() for key in keys)
    )
    kind = section.choice("kind", _PSF_KEYS)
    section.allow("kind", "scale", *_PSF_KEYS[kind])
    if kind == "zones":
        parts = [
            read_psf(each.section(key), sky, files, reader) for each, key in section.items("psfs")
        ]
        with section.blamed():
            return psf.by_zone(files.read(section, "zones", join=middle_label), parts)
    arguments: dict[str, Any] = {}
    for key in _PSF_KEYS[kind]:
        if key not in section and key in _optional_keys(kind, section):
            continue
        if key == "image" or (kind == "errors" and key in ("errors", "weights")):
            arguments[key] = files.as_stored(section, key)
        elif key in _LISTS:
            arguments[key] = section.numbers(key)
        else:
            arguments[key] = section.get(key, int if key == "nodes" else NUMBER)
    with section.blamed():
        if kind == "table":
            return PSF(**arguments)
        arguments |= (
            {"nside": sky.nside}
            if sky.nside
            else {"pixel_size": float(np.degrees(np.sqrt(sky.pixel_area)))}
        )
        return getattr(psf, f"from_{kind}" if kind in ("profile", "image", "errors") else kind)(
            **arguments
        )
