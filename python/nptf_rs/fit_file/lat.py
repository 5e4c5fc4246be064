"""The [lat] table of a fit's file, and the diffuse templates that come from it."""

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

    def diffuse(self, entry: Section, *other_keys: str) -> SkyMap:
        with entry.blamed():
            name = entry.allow("diffuse", *other_keys).get("diffuse", str)
            return self.data.diffuse(self.path_of(name))


def _matches(path: Path) -> list[Path]:
    """A * in the name of a file that does not exist stands for any letters."""
    if path.exists() or "*" not in path.name:
        return [path]
    return sorted(path.parent.glob("*".join(map(glob.escape, path.name.split("*"))))) or [path]
