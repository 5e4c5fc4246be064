"""A component's `template` in a fit's file: a map, or a shape that may hold others."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import templates
from ..model.laws import Luminosity
from ..model.shapes import SHAPES, GaussianField, Modulated, Shape, Smoothed
from ..model.shapes.fixed import Evaluated
from ..psf.tables import PSF
from ..sky import Sky
from .map_files import MapFiles
from .sections import Section
from .values import ValueReader

_EXTRAS = ("smooth", "modulation", "field")
_MAX_DEPTH = 50


def _leaves(section: Section, key: str) -> Iterator[tuple[Section, str, bool]]:
    """The templates within one that hold no others, and whether each is a file."""
    if len(section.keys) > 2 * _MAX_DEPTH:
        raise section.error(key, f"shapes cannot be nested more than {_MAX_DEPTH} deep")
    given = section.get(key, (str, dict))
    if isinstance(given, str) or "parts" not in given:
        yield section, key, isinstance(given, str) or "shape" not in given
        return
    parts = section.section(key).section("parts")
    for name in parts.values:
        yield from _leaves(parts, name)


def read_ahead(files: MapFiles, component: Section) -> None:
    for section, key, is_file in _leaves(component, "template"):
        given = section.values[key]
        # A catalog's template needs the sky, and then has its frame.
        if is_file and not (isinstance(given, dict) and "catalog" in given):
            files.read(section, key, "shape", *_EXTRAS)


def default_units(component: Section) -> dict[str, str]:
    """Built-in shapes are in flux. Files take the component's own default."""
    files = {is_file for *_, is_file in _leaves(component, "template")}
    if len(files) > 1 and "units" not in component:
        raise component.error(
            None,
            'this mixes files with built-in shapes, so it must give units = "flux" or "counts"',
        )
    return {"units": "flux"} if files == {False} else {}


@dataclass(frozen=True)
class TemplateReader:
    files: MapFiles
    values: ValueReader
    sky: Sky
    psf: PSF
    smooth_shapes: bool

    def __call__(self, section: Section, is_population: bool, key: str = "template") -> Any:
        if not isinstance(section.get(key, (str, dict)), dict):
            return self.files.read(section, key)
        entry = section.section(key)
        smooths = entry.get("smooth", bool, False)
        with entry.blamed():
            if "shape" in entry:
                template = self.values.part(
                    entry, "shape", SHAPES, _EXTRAS, lambda own, k: self(own, is_population, k)
                )
                law = section.values.get("law")
                # A luminosity function takes its distances from the shape.
                if not (isinstance(law, dict) and law.get("kind") == Luminosity.kind):
                    template = _as_map_if_fixed(template, self.sky, is_population or smooths)
            else:
                template = self.files.read(section, key, "shape", *_EXTRAS)
            if "modulation" in entry:
                template = self._modulated(template, entry.section("modulation"))
            if isinstance(entry.get("field", (dict, list), []), dict):
                template = self._with_field(template, entry.section("field"))
            elif "field" in entry:
                for holder, place in entry.items("field"):
                    template = self._with_field(template, holder.section(place))
            if not smooths:
                return template
            # Smoothed refuses a population, which the PSF would meet twice.
            if isinstance(template, Shape) or (is_population and self.smooth_shapes):
                return Smoothed(template)
            return templates.smooth(template, self.psf)

    def _with_field(self, template: Any, section: Section) -> GaussianField:
        keys = "amplitude", "length"
        with section.allow(*keys).blamed():
            return GaussianField(template, *(self.values.value(section, key) for key in keys))

    def _modulated(self, template: Any, section: Section) -> Modulated:
        section.allow("harmonics", "maps", "coefficients")
        maps: dict[str, Any] = {}
        if "harmonics" in section:
            with section.blamed("harmonics"):
                maps |= templates.harmonics(self.sky, section.get("harmonics", (int, list)))
        named = section.section("maps")
        for name in named.values:
            if name in maps:
                raise named.error(name, "this name is already that of a harmonic")
            maps[name] = self.files.read(named, name, join=np.mean)
        with section.blamed():
            return Modulated(template, maps, self.values.one_or_each(section, "coefficients"))


def _as_map_if_fixed(shape: Shape, sky: Sky, is_smoothed_anyway: bool) -> Any:
    values = None if any(slot.is_floated for slot in shape.slots()) else shape.as_map(sky)
    if values is None:
        return shape
    if is_smoothed_anyway or not shape.is_formula:
        return values
    return Evaluated.of(shape, values)
