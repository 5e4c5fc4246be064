"""The maps that a fit's file names."""

import functools
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.units import is_per_area
from ..arguments.values import whole_number
from ..errors import FitWarning, InputError
from ..formats import read_map
from ..formats.reading import count_bands
from ..sky import SkyMap, resample
from ..sky.frames import FRAMES
from ..sky.geometry import check_same_pixels
from ..sky.maps import check_same_frame, mask_on_geometry, question_sense
from ..sky.rebinning import joined, rebin
from ..sky.resampling import KINDS
from ..sky.sky import map_on
from .catalogs import Catalogs
from .lat import LatFiles
from .responses import read_dataset
from .sections import Section

_FILE_OPTIONS: dict[str, Any] = {
    "column": (str, int),
    "band": (int, list, str),
    "hdu": (str, int),
    **dict.fromkeys(["ordering", "frame", "unit"], str),
}


@dataclass(frozen=True)
class CubeBand:
    """A bin that takes its own band from each cube that the file names."""

    place: int
    count: int
    dimensions: int | None
    """Of one band of the counts, if they are from a cube."""


class MapFiles:
    """Reads the maps of one energy bin."""

    def __init__(
        self, folder: Path, data: Section, lat: Section, energies: Any, band: CubeBand | None = None
    ) -> None:
        self.folder, self.data, self.energies, self.band = folder, data, energies, band
        self.ordering = data.choice("ordering", ("ring", "nested"), None)
        self.frame = data.choice("frame", FRAMES, None)
        self.maps: dict[str, SkyMap] = {}
        """Every map read so far, by its entry in the file."""
        self.paths: set[Path] = set()
        """Of every file that has been asked for."""
        self.lat = None
        if lat.values:
            for key in ("counts", "pixels"):
                if key in data:
                    raise data.error(key, "the counts and their pixels already come from [lat]")
            self.lat = LatFiles(lat, self.path_of, self._pixels(lat), energies)
            self.maps["lat"] = self.lat.data.counts
        self.catalogs, self.dataset = Catalogs(data, self.lat, self.path_of), None
        if "gammapy" in data:
            if self.lat is not None:
                raise data.error("gammapy", "the counts already come from [lat]")
            self.dataset = read_dataset(data, energies, self.path_of)
            self.energies = self.dataset.sky.energies
        if "rebin" in data and (self.lat is not None or "pixels" in data):
            raise data.error("rebin", "these pixels are chosen with `pixels`")
        with data.blamed("rebin"):
            self.factor = whole_number(data.get("rebin", int, 1), "rebin", 1)

    def path_of(self, name: str) -> Path:
        path = self.folder / os.path.expanduser(name)
        if "\\" in name and not os.path.exists(path):
            path = self.folder / name.replace("\\", "/")
        self.paths.add(path)
        return path

    def _pixels(self, section: Section) -> Any:
        """An nside, a map to take the pixels from, or `None`."""
        given = section.get("pixels", (int, str, dict), None)
        if isinstance(given, str):
            with section.blamed("pixels"):
                return read_map(self.path_of(given), band=0)
        if not isinstance(given, dict):
            return given
        path, options = self._entry(section, "pixels")
        with section.blamed("pixels"):
            return read_map(path, **{"band": 0} | options if self.band else options)

    @functools.cached_property
    def counts(self) -> SkyMap:
        if self.lat is not None:
            return self.lat.data.counts
        if self.dataset is not None:
            return map_on(self.dataset.sky, self.dataset.sky.counts)
        counts, pixels = self._stored_counts, self._pixels(self.data)
        if self.factor != 1:
            with self.data.blamed("rebin"):
                counts = rebin(counts, self.factor, "counts")
        with self.data.blamed("counts"):
            if pixels is not None:
                frame = self.frame if isinstance(pixels, int) else None
                counts = resample(counts, pixels, "counts", frame=frame)
            self.maps["counts"] = counts
            check_same_frame(list(self.maps.values()))
        return counts

    @functools.cached_property
    def _stored_counts(self) -> SkyMap:
        """Those of a list of files are added."""
        if not isinstance(self.data.values.get("counts"), list):
            return self.as_stored(self.data, "counts")
        if not (parts := [self.as_stored(*entry) for entry in self.data.items("counts")]):
            raise self.data.error("counts", "the list of files is empty")
        if len(set(map(repr, self.data.values["counts"]))) < len(parts):
            raise self.data.error("counts", "a file is listed twice, so its photons would be too")
        with self.data.blamed("counts"):
            for part in parts[1:]:
                check_same_pixels(part.geometry, parts[0].geometry, "one map", "the first")
            return sum(parts[1:], parts[0])

    def _entry(self, section: Section, key: str, *other_keys: str) -> tuple[Path, dict[str, Any]]:
        name, options = section.get(key, (str, dict)), {}
        if isinstance(name, dict):
            entry = section.section(key).allow("file", *_FILE_OPTIONS, *other_keys)
            name, options = entry.get("file", str), entry.optional(**_FILE_OPTIONS)
        return self.path_of(name), {"ordering": self.ordering} | options

    def bands_of(self, section: Section, key: str, *other_keys: str) -> tuple[int, Any, int]:
        """As `count_bands`. An entry that chooses its band is one map."""
        path, options = self._entry(section, key, *other_keys)
        dimensions = self.band.dimensions if self.band else None
        if self.lat is not None:
            dimensions = self.lat.data.counts.ndim
        elif dimensions is None and self.data.values.keys() & {"pixel_size", "pixel_area"}:
            dimensions = 2
        with section.blamed(key):
            found = count_bands(path, options, dimensions)
        return (1, None, found[2]) if "band" in options else found

    def as_stored(self, section: Section, key: str, *other_keys: str) -> SkyMap:
        path, options = self._entry(section, key, *other_keys)
        count, ends, _ = self.bands_of(section, key, *other_keys) if self.band else (1, None, 0)
        with section.blamed(key):
            if self.band and count > 1:
                options["band"] = self.band.place
                self._check_bands(path, count, self.band, ends)
            return read_map(path, **options)

    def _check_bands(self, path: Path, count: int, band: CubeBand, ends: Any) -> None:
        if count != band.count:
            raise InputError(
                f"{path} has {count} bands, but the fit has {band.count}: choose with `band`. "
                "[lat] weights a cube of single energies over each band"
            )
        if ends is not None and self.energies is not None:
            own, wanted = ends[band.place], np.array(self.energies)
            is_inside = own[0] == own[1] and wanted[0] < own[0] < wanted[1]
            if not is_inside and not np.allclose(own, wanted, rtol=1e-3, atol=0):
                raise InputError(
                    f"band {band.place} of {path} is from {own[0]:.6g} to {own[1]:.6g} GeV, but "
                    f"that of the fit is from {wanted[0]:.6g} to {wanted[1]:.6g} GeV"
                )

    def read(
        self,
        section: Section,
        key: str,
        *other_keys: str,
        kind: str | None = None,
        join: Callable[..., Any] | None = None,
    ) -> SkyMap:
        """`kind` is the rule for `resample = true` and for `rebin`. Without one, the map's unit
        says which. `join` rebins a map that holds no amount, such as one of factors or labels."""
        given = section.get(key, (str, dict))
        if (memo := repr((given, kind, join))) in self.maps:
            return self.maps[memo]
        entry = section.section(key) if isinstance(given, dict) else None
        if entry is not None and "diffuse" in entry:
            if self.lat is None:
                raise section.error(key, "this needs a [lat] table")
            values = self.lat.diffuse(entry, *other_keys)
        elif entry is not None and "catalog" in entry:
            values = self.catalogs.template(entry, *other_keys)
        elif entry is not None and "gammapy" in entry:
            values = self._background(entry.allow("gammapy", *other_keys))
        else:
            values = self.as_stored(section, key, "resample", *other_keys)
            if kind == "mask":
                values = _in_our_sense(values, entry, section, key)
            is_resampled = entry is not None and entry.values.get("resample")
            if self.factor != 1 and not is_resampled and values.shape == self._stored_counts.shape:
                with section.blamed(key), warnings.catch_warnings():
                    # The counts have already said what is left out.
                    warnings.simplefilter("ignore", FitWarning)
                    own = kind or ("intensity" if is_per_area(values.unit) else "flux")
                    values = (
                        joined(values, self.factor, join)
                        if join
                        else rebin(values, self.factor, own)
                    )
        if entry is not None and (rule := entry.get("resample", (bool, str), False)):
            rule = kind if rule is True else entry.choice("resample", KINDS)
            with entry.blamed("resample"):
                # A template of counts is a mean, and holds no photons to scatter.
                rule = "flux" if rule == "counts" else rule
                values = resample(values, self.counts, rule, frame=self.counts.frame or self.frame)
        with section.blamed(key):
            self.maps[memo] = values
            check_same_frame(list(self.maps.values()))
        return values

    def _background(self, entry: Section) -> SkyMap:
        entry.choice("gammapy", ["background"])
        if self.dataset is None or self.dataset.background is None:
            raise entry.error(
                "gammapy", "this needs a `gammapy` dataset with a background in [data]"
            )
        return self.dataset.background


def _in_our_sense(mask: SkyMap, entry: Section | None, section: Section, key: str) -> SkyMap:
    if entry is None or "invert" not in entry:
        question_sense(mask, "write { file = ..., invert = true }, and if not invert = false")
        return mask
    with section.blamed(key):
        flags = mask_on_geometry(mask, mask.geometry, "the mask").reshape(mask.shape)
    gaps = np.isnan(mask.values)
    return mask.with_values((flags != entry.get("invert", bool)) | gaps, gaps=None)
