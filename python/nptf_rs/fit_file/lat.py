"""The [lat] table of a fit's file, and the templates and masks that come from it."""

import functools
import glob
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..sky import SkyMap
from .sections import NUMBER, Section

_CUT = (int, str, list)
_OPTIONS: dict[str, Any] = {
    "index": NUMBER,
    "event_class": _CUT,
    "event_type": _CUT,
    "max_zenith": NUMBER,
    "insist": bool,
}
_FILES = ("counts", "exposure", "psf")
_MASK_OPTIONS: dict[str, Any] = {"radius": NUMBER, "containment": NUMBER, "extended": bool}


class LatFiles:
    """`pixels` is its `pixels` key as an nside or a map, and `energies` are those of its bin."""

    def __init__(
        self, section: Section, path_of: Callable[[str], Path], pixels: Any, energies: Any
    ) -> None:
        from ..lat import Observation

        section.allow("events", *_FILES, "energies", "pixels", "catalog", *_OPTIONS)
        self.section, self.path_of = section, path_of
        section.get("exposure", str)
        given: dict[str, Any] = {
            key: path_of(section.get(key, str)) for key in _FILES if key in section
        }
        if "events" in section:
            names = (holder.get(key, str) for holder, key in section.items("events"))
            given["events"] = [path for name in names for path in _matches(path_of(name))]
        with section.blamed():
            self.data = Observation(
                **given,
                energies=energies or section.numbers("energies", 2),
                pixels=pixels,
                **section.optional(**_OPTIONS),
            )

        self._catalog_at = functools.cache(self.data.catalog)
        if "catalog" in section:
            with section.blamed("catalog"):
                self.catalog(section, "catalog")

    def catalog(self, entry: Section, key: str) -> Any:
        """That which a key names, or else that of [lat]."""
        name = entry.get(key, (str, bool), True)
        return self._catalog_at(
            self.path_of(self.section.get("catalog", str) if name is True else name)
        )

    def template(self, entry: Section, *other_keys: str) -> SkyMap:
        with entry.blamed():
            if "diffuse" in entry:
                name = entry.allow("diffuse", *other_keys).get("diffuse", str)
                return self.data.diffuse(self.path_of(name))
            entry.allow("catalog", "names", *other_keys)
            return self.catalog(entry, "catalog").template(_names(entry))

    def mask(self, entry: Section) -> SkyMap:
        entry.allow("file", "names", *_MASK_OPTIONS)
        with entry.blamed():
            options = entry.optional(**_MASK_OPTIONS)
            return self.catalog(entry, "file").mask(names=_names(entry), **options)


def _names(entry: Section) -> list[str] | None:
    return [each.get(key, str) for each, key in entry.items("names")] if "names" in entry else None


def _matches(path: Path) -> list[Path]:
    """A * in the name of a file that does not exist stands for any letters."""
    if path.exists() or "*" not in path.name:
        return [path]
    return sorted(path.parent.glob("*".join(map(glob.escape, path.name.split("*"))))) or [path]
