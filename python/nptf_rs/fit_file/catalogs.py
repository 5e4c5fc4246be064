"""The masks, templates and fluxes that a fit's file takes from catalogs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..psf.tables import PSF
from ..sky import SkyMap
from .lat import LatFiles
from .sections import NUMBER, Section

_MASK_OPTIONS: dict[str, Any] = {"radius": NUMBER, "containment": NUMBER, "extended": bool}


class Catalogs:
    """They are seen through [lat] if there is one, and else through the fit's own maps."""

    def __init__(self, data: Section, lat: LatFiles | None, path_of: Callable[[str], Path]) -> None:
        self._lat, self._path_of = lat, path_of
        self.holder = lat.section if lat and "catalog" in lat.section else data
        """The table whose `catalog` is the usual one."""
        self._made: dict[Path, Any] = {}

    def see_through(self, pixels: Any, psf: PSF, energies: Any) -> None:
        self._view = self._lat.data if self._lat else pixels, psf, energies
        self._made = self._made if self._lat else {}
        if "catalog" in self.holder:
            self.usual()

    def usual(self) -> Any:
        with self.holder.blamed("catalog"):
            return self._named(self.holder, "catalog")

    def _named(self, entry: Section, key: str) -> Any:
        from ..lat import Catalog

        if (name := entry.get(key, (str, bool), True)) is True and "catalog" not in self.holder:
            raise entry.error(None, "name a file here, or as `catalog` in [data] or [lat]")
        path = self._path_of(self.holder.get("catalog", str) if isinstance(name, bool) else name)
        if path not in self._made:
            self._made[path] = Catalog(path, *self._view[:2], energies=self._view[2])
        return self._made[path]

    def template(self, entry: Section, *other_keys: str) -> SkyMap:
        with entry.allow("catalog", "names", *other_keys).blamed():
            return self._named(entry, "catalog").template(_names(entry))

    def mask(self, entry: Section) -> SkyMap:
        with entry.allow("file", "names", *_MASK_OPTIONS).blamed():
            options = entry.optional(**_MASK_OPTIONS)
            return self._named(entry, "file").mask(names=_names(entry), **options)


def _names(entry: Section) -> list[str] | None:
    return [each.get(key, str) for each, key in entry.items("names")] if "names" in entry else None
