"""The maps that a fit's file names."""

import functools
import os
from pathlib import Path
from typing import Any

from ..sky import SkyMap, read_map, resample
from ..sky.frames import FRAMES
from ..sky.maps import check_same_frame
from ..sky.resampling import KINDS
from .lat import LatFiles
from .sections import Section

_FILE_OPTIONS: dict[str, Any] = {
    "column": (str, int),
    "band": (int, list, str),
    "hdu": (str, int),
    **dict.fromkeys(["ordering", "frame", "unit"], str),
}


class MapFiles:
    """Reads the maps of one energy bin."""

    def __init__(self, folder: Path, data: Section, lat: Section, energies: Any) -> None:
        self.folder, self.data = folder, data
        self.ordering = data.choice("ordering", ("ring", "nested"), None)
        self.frame = data.choice("frame", FRAMES, None)
        self.maps: dict[str, SkyMap] = {}
        """Every map read so far, by its entry in the file."""
        self.lat = None
        if lat.values:
            for key in ("counts", "pixels"):
                if key in data:
                    raise data.error(key, "the counts and their pixels already come from [lat]")
            self.lat = LatFiles(lat, self.path_of, self._pixels(lat), energies)
            self.maps["lat"] = self.lat.data.counts

    def path_of(self, name: str) -> Path:
        path = self.folder / os.path.expanduser(name)
        if "\\" in name and not os.path.exists(path):
            return self.folder / name.replace("\\", "/")
        return path

    def needed_lat(self, section: Section, key: str) -> LatFiles:
        if self.lat is None:
            raise section.error(key, "this needs a [lat] table")
        return self.lat

    def _pixels(self, section: Section) -> Any:
        """An nside, a map to take the pixels from, or `None`."""
        given = section.get("pixels", (int, str, dict), None)
        if isinstance(given, str):
            with section.blamed("pixels"):
                return read_map(self.path_of(given), band=0)
        return self.as_stored(section, "pixels") if isinstance(given, dict) else given

    @functools.cached_property
    def counts(self) -> SkyMap:
        if self.lat is not None:
            return self.lat.data.counts
        counts, pixels = self.as_stored(self.data, "counts"), self._pixels(self.data)
        with self.data.blamed("counts"):
            if pixels is not None:
                frame = self.frame if isinstance(pixels, int) else None
                counts = resample(counts, pixels, "counts", frame=frame)
            self.maps["counts"] = counts
            check_same_frame(list(self.maps.values()))
        return counts

    def as_stored(self, section: Section, key: str, *other_keys: str) -> SkyMap:
        name, options = section.get(key, (str, dict)), {}
        if isinstance(name, dict):
            entry = section.section(key).allow("file", *_FILE_OPTIONS, *other_keys)
            name, options = entry.get("file", str), entry.optional(**_FILE_OPTIONS)
        with section.blamed(key):
            return read_map(self.path_of(name), **{"ordering": self.ordering} | options)

    def read(self, section: Section, key: str, *other_keys: str, kind: str | None = None) -> SkyMap:
        """`kind` is the rule for `resample = true`. Without one, the map's unit says which."""
        given = section.get(key, (str, dict))
        if (memo := repr((given, kind))) in self.maps:
            return self.maps[memo]
        entry = section.section(key) if isinstance(given, dict) else None
        if entry is not None and ("diffuse" in entry or "catalog" in entry):
            values = self.needed_lat(section, key).template(entry, *other_keys)
        else:
            values = self.as_stored(section, key, "resample", *other_keys)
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
