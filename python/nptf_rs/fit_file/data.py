"""The [data], [mask] and [psf] tables of a fit's file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from .. import psf
from ..sky import Sky, SkyMap, masks, read_map
from ..sky.geometry import FRAMES
from ..sky.maps import check_same_frame, mask_on_geometry
from ..sky.sky import geometry_of_counts
from .sections import NUMBER, Section

_ORDERINGS = ("ring", "nested")
_PSF_KEYS = {
    "gaussian": ("sigma", "nodes"),
    "king": ("sigma", "gamma", "max_radius", "nodes"),
    "double_king": ("core_fraction", "sigmas", "gammas", "max_radius", "nodes"),
    "profile": ("radii", "densities", "nodes"),
    "table": ("fractions", "weights"),
}
_FILE_KEYS = ("file", "column", "band", "hdu", "ordering", "frame")
_DATA_KEYS = (
    "counts",
    "exposure",
    "ordering",
    "frame",
    "pixel_area",
    "pixel_size",
    "reference_exposure",
    "exposure_groups",
)


class MapFiles:
    """Reads the maps of one energy bin."""

    def __init__(self, folder: Path, data: Section) -> None:
        self.folder = folder
        self.ordering = data.choice("ordering", _ORDERINGS, None)
        self.frame = data.choice("frame", FRAMES, None)
        self.maps: dict[str, SkyMap] = {}
        """Every map read so far, by its entry in the file."""

    def read(self, section: Section, key: str, *other_keys: str) -> SkyMap:
        name, options = section.get(key, (str, dict)), {}
        if (memo := repr(name)) in self.maps:
            return self.maps[memo]
        if isinstance(name, dict):
            entry = section.section(key).allow(*_FILE_KEYS, *other_keys)
            name = entry.get("file", str)
            options = entry.optional(
                column=(str, int), band=(int, list, str), hdu=(str, int), ordering=str, frame=str
            )
        with section.blamed(key):
            path = self.folder / os.path.expanduser(name)
            if "\\" in name and not os.path.exists(path):
                path = self.folder / name.replace("\\", "/")
            self.maps[memo] = read_map(path, **{"ordering": self.ordering} | options)
            check_same_frame(list(self.maps.values()))
        return self.maps[memo]


def read_sky(data: Section, mask: Section, files: MapFiles) -> Sky:
    data.allow(*_DATA_KEYS)
    counts = files.read(data, "counts")
    exposure = data.get("exposure", (str, dict, *NUMBER))
    exposure = exposure if isinstance(exposure, NUMBER) else files.read(data, "exposure")
    options = data.optional(pixel_area=NUMBER, reference_exposure=NUMBER)
    if "pixel_size" in data:
        if "pixel_area" in data or data.get("pixel_size", NUMBER) <= 0:
            raise data.error("pixel_size", "give a positive pixel_size or a pixel_area, not both")
        options["pixel_area"] = np.radians(data.get("pixel_size", NUMBER)) ** 2
    mask.allow("band", "ring", "longitudes", "latitudes", "discs", "files")
    mask_files = [files.read(*entry) for entry in mask.items("files")] if "files" in mask else []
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
            hidden |= _placed_mask(
                mask, key, dataclasses.replace(counts, geometry=geometry)
            ).ravel()
    with data.blamed():
        return Sky(counts, exposure, hidden, **options)


def _placed_mask(mask: Section, key: str, pixels: SkyMap) -> np.ndarray:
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


def read_psf(section: Section, sky: Sky) -> psf.PSF:
    if not section.values:
        return psf.PSF()
    section.allow("kind", *dict.fromkeys(key for keys in _PSF_KEYS.values() for key in keys))
    kind = section.choice("kind", _PSF_KEYS)
    section.allow("kind", *_PSF_KEYS[kind])
    arguments: dict[str, Any] = section.optional(max_radius=NUMBER, nodes=int)
    for key in _PSF_KEYS[kind]:
        if key not in ("max_radius", "nodes"):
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
        return getattr(psf, "from_profile" if kind == "profile" else kind)(**arguments)
