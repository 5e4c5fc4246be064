"""The energy bins of a fit's file: its [bins.NAME] tables, or the bands of a cube or of [lat]."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..arguments.values import energy_edges
from .components import KINDS
from .map_files import CubeBand, MapFiles
from .sections import Section

BIN_KEYS = ("data", "lat", "mask", "psf", *KINDS, "inject")
_MAX_BANDS = 200


@dataclass(frozen=True)
class Bin:
    section: Section
    energies: tuple[float, float] | None = None
    band: CubeBand | None = None


def read_bins(root: Section, folder: Path) -> dict[str, Bin]:
    """A file of one map has one bin, without a name."""
    tables, lat = root.sections("bins"), root.section("lat")
    if isinstance(lat.values.get("energies"), list) and len(lat.values["energies"]) > 2:
        ranges, dimensions = _ranges(lat), None
    elif "joint" in root and (cube := _bands_of_cube(root, folder)):
        ranges, dimensions = cube
    else:
        sections = {name: _with_defaults(own, root) for name, own in tables.items()} or {"": root}
        return {name: Bin(own, _stated_energies(own)) for name, own in sections.items()}
    if len(ranges) > _MAX_BANDS:
        raise root.error(None, f"{len(ranges):,} bands are too many: the limit is {_MAX_BANDS}")
    names = [f"band_{place}" for place in range(1, len(ranges) + 1)]
    holder, bins = root.section("bins").allow(*names), {}
    for place, (name, energies) in enumerate(zip(names, ranges, strict=True)):
        own = holder.section(name).allow(*BIN_KEYS)
        if isinstance(root.values.get("psf"), list) and "psf" not in own:
            if len(psfs := root.values["psf"]) != len(names):
                raise root.error("psf", f"there are {len(names)} bands, but {len(psfs)} PSFs")
            defaults = Section(root.values | {"psf": psfs[place]}, (), root.path, root.text)
        else:
            defaults = root
        band = CubeBand(place, len(names), dimensions)
        bins[name] = Bin(_with_defaults(own, defaults), energies, band)
    return bins


def _ranges(section: Section) -> list[Any]:
    with section.blamed("energies"):
        return list(
            itertools.pairwise(energy_edges(section.numbers("energies"), "a list of edges"))
        )


def _bands_of_cube(root: Section, folder: Path) -> tuple[list[Any], int] | None:
    """`None` if the bins' own tables say what their counts are."""
    data, tables = root.section("data"), root.sections("bins").values()
    count, ends, dimensions = 1, None, 1
    if "counts" in data and not any("counts" in own.section("data") for own in tables):
        files = MapFiles(folder, data, Section({}, (), root.path, root.text), None)
        count, ends, dimensions = files.bands_of(data, "counts")
    if count == 1 and not tables:
        raise root.error(
            "joint", "this table needs [bins.NAME] tables, a counts cube, or edges in [lat]"
        )
    if count == 1:
        return None
    if "energies" not in data:
        return [None] * count if ends is None else list(map(tuple, ends.tolist())), dimensions
    if len(ranges := _ranges(data)) != count:
        raise data.error("energies", f"the {count} bands of the cube need {count + 1} edges")
    return ranges, dimensions


def _stated_energies(section: Section) -> Any:
    for own in (section, section.section("lat"), *_own_band(section)):
        if "energies" in own:
            with own.blamed("energies"):
                return energy_edges(own.numbers("energies", 2), "a band", 2)
    return None


def _own_band(section: Section) -> list[Section]:
    """[data], if its `energies` are the two ends of one map's band."""
    data = section.section("data")
    return [data] if "energies" in data and len(data.get("energies", list)) == 2 else []


def _with_defaults(own: Section, root: Section) -> Section:
    """A bin's tables laid over the file's. A component is merged key by key, and a PSF is not."""
    own.allow("energies", *BIN_KEYS)
    values = {key: root.values[key] for key in BIN_KEYS if key in root} | own.values
    for key in ("data", "lat", "mask"):
        values[key] = root.section(key).values | own.section(key).values
    for kind in KINDS:
        common, special = root.sections(kind), own.sections(kind)
        values[kind] = {
            name: {
                k: v
                for part in (common, special)
                if name in part
                for k, v in part[name].values.items()
            }
            for name in common | special
        }
    return own.with_values(values, root)
