"""The [data], [mask] and [psf] tables of a fit's file."""

from typing import Any

import numpy as np

from .. import masks, psf
from ..sky import Sky, SkyMap
from ..sky.maps import check_same_frame, mask_on_geometry
from ..sky.sky import geometry_of_counts
from .map_files import MapFiles
from .sections import NUMBER, Section

_PSF_KEYS = {
    "gaussian": ("sigma", "nodes"),
    "king": ("sigma", "gamma", "max_radius", "nodes"),
    "double_king": ("core_fraction", "sigmas", "gammas", "max_radius", "nodes"),
    "profile": ("radii", "densities", "nodes"),
    "table": ("fractions", "weights"),
    "image": ("image", "image_pixel_size", "nodes"),
    "zones": ("zones", "psfs"),
}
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
)
_MASK_KEYS = ("band", "ring", "longitudes", "latitudes", "discs", "files", "regions", "catalog")


def read_sky(data: Section, mask: Section, files: MapFiles) -> Sky:
    data.allow(*_DATA_KEYS)
    counts = files.counts
    exposure: Any = files.lat and files.lat.data.exposure
    if exposure is None or "exposure" in data:
        exposure = data.get("exposure", (str, dict, *NUMBER))
        if not isinstance(exposure, NUMBER):
            exposure = files.read(data, "exposure", kind="exposure")
    options = data.optional(pixel_area=NUMBER, reference_exposure=NUMBER)
    if "pixel_size" in data:
        if "pixel_area" in data or data.get("pixel_size", NUMBER) <= 0:
            raise data.error("pixel_size", "give a positive pixel_size or a pixel_area, not both")
        options["pixel_area"] = np.radians(data.get("pixel_size", NUMBER)) ** 2
    entries = mask.items("files") if "files" in mask.allow(*_MASK_KEYS) else []
    mask_files = [files.read(*entry, kind="mask") for entry in entries]
    stated = check_same_frame(list(files.maps.values()))
    if stated and files.frame not in (None, stated):
        raise data.error("frame", f"the maps say that they are in the {stated} frame")
    options["frame"] = stated or files.frame
    with data.blamed():
        geometry = geometry_of_counts(
            counts, exposure, False, options.get("pixel_area"), options["frame"]
        )
    hidden = np.zeros(geometry.size, dtype=bool)
    with mask.blamed("files"):
        for values in mask_files:
            hidden |= mask_on_geometry(values, geometry, "the mask")
    for key in mask.values.keys() - {"files"}:
        with mask.blamed(key):
            pixels = counts.with_values(counts.values, geometry=geometry)
            hidden |= np.asarray(_placed_mask(mask, key, pixels, files)).ravel()
    with data.blamed():
        return Sky(counts, exposure, hidden, **options, energies=files.energies)


def _placed_mask(mask: Section, key: str, pixels: SkyMap, files: MapFiles) -> np.ndarray:
    if key == "catalog":
        lat = files.needed_lat(mask, key)
        return np.any([lat.mask(holder.section(name)) for holder, name in mask.items(key)], axis=0)
    if key == "regions":
        paths = [files.path_of(holder.get(name, str)) for holder, name in mask.items(key)]
        return np.any([masks.from_regions(pixels, path) for path in paths], axis=0)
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
    discs = [holder.section(name).allow("lon", "lat", "radius") for holder, name in mask.items(key)]
    return masks.discs(
        pixels, *([disc.get(part, NUMBER) for disc in discs] for part in ("lon", "lat", "radius"))
    )


def read_psf(section: Section, sky: Sky, files: MapFiles) -> psf.PSF:
    if not section.values:
        has_table = files.lat is not None and "psf" in files.lat.section
        return files.lat.data.psf if files.lat and has_table else psf.PSF()
    section.allow("kind", *dict.fromkeys(key for keys in _PSF_KEYS.values() for key in keys))
    kind = section.choice("kind", _PSF_KEYS)
    section.allow("kind", *_PSF_KEYS[kind])
    if kind == "zones":
        parts = [read_psf(each.section(key), sky, files) for each, key in section.items("psfs")]
        with section.blamed():
            return psf.by_zone(files.read(section, "zones"), parts)
    arguments: dict[str, Any] = section.optional(
        max_radius=NUMBER, nodes=int, image_pixel_size=NUMBER
    )
    for key in _PSF_KEYS[kind]:
        if key == "image":
            arguments[key] = files.as_stored(section, key)
        elif key not in ("max_radius", "nodes", "image_pixel_size"):
            arguments[key] = (
                section.numbers(key) if key.endswith(("s", "radii")) else section.get(key, NUMBER)
            )
    with section.blamed():
        if kind == "table":
            return psf.PSF(**arguments)
        arguments |= (
            {"nside": sky.nside}
            if sky.nside
            else {"pixel_size": float(np.degrees(np.sqrt(sky.pixel_area)))}
        )
        return getattr(psf, f"from_{kind}" if kind in ("profile", "image") else kind)(**arguments)
