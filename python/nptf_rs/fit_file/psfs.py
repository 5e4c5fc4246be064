"""The [psf] table of a fit's file."""

from typing import Any

import numpy as np

from .. import psf
from ..likelihood.psf_scale import with_scale
from ..psf.tables import PSF
from ..sky import SkyMap
from ..sky.rebinning import middle_label
from .map_files import MapFiles
from .sections import NUMBER, Section
from .values import ValueReader, read_position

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
    "off_axis": ("axis", "edges", "psfs"),
}
_LISTS = ("sigmas", "gammas", "radii", "densities", "fractions", "weights")


def _optional_keys(kind: str, section: Section) -> list[str]:
    keys = ["max_radius", "nodes", "image_pixel_size", "containment"] + ["weights"] * (
        kind == "errors"
    )
    # A King function is given by sigma and gamma, unless one of its other names is used.
    uses_other_names = kind == "king" and section.values.keys() & _KING_KEYS[2:]
    return [*keys, *(_KING_KEYS if uses_other_names else _KING_KEYS[2:])]


def read_psf(section: Section, pixels: SkyMap, files: MapFiles, reader: ValueReader) -> PSF:
    rest = {key: value for key, value in section.values.items() if key != "scale"}
    plain = _unscaled_psf(section.with_values(rest, section), pixels, files, reader)
    if "scale" not in section:
        return plain
    with section.blamed("scale"):
        return with_scale(plain.scaled(reader.value(section, "scale")))[0]


def _unscaled_psf(section: Section, pixels: SkyMap, files: MapFiles, reader: ValueReader) -> PSF:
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
    if kind in ("zones", "off_axis"):
        parts = [
            read_psf(each.section(key), pixels, files, reader)
            for each, key in section.items("psfs")
        ]
        with section.blamed():
            if kind == "off_axis":
                (lon, lat), frame = read_position(section.section("axis"))
                edges = section.numbers("edges")
                return psf.off_axis(pixels, lon, lat, edges, parts, coordinates=frame)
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
            {"nside": pixels.nside}
            if pixels.nside
            else {"pixel_size": float(np.degrees(np.sqrt(pixels.geometry.pixel_area or 0.0)))}
        )
        return getattr(psf, f"from_{kind}" if kind in ("profile", "image", "errors") else kind)(
            **arguments
        )
