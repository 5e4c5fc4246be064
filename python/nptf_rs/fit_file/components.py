"""The [poissonian], [sources], [parameters] and [shared_flux] tables of a fit's file."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..model import (
    ExpectedCounts,
    Model,
    PointSources,
    Poissonian,
    SharedFlux,
    SourcesAbove,
    TotalFlux,
)
from ..model.components import Component
from ..model.laws import ESCAPES, LAWS
from ..model.spectra import SPECTRA, Spectrum
from .responses import read_photons_per_erg
from .sections import NUMBER, Section
from .shapes import default_units
from .values import ValueReader, is_parameter, look_up

KINDS = ("poissonian", "sources")
_NORMS = ("norm", "total_flux", "expected_counts", "shared_flux")
_COMMON = ("template", "units", "label", "spectrum", *_NORMS)
_KEYS = {
    "poissonian": _COMMON,
    "sources": (
        *_COMMON,
        "sources_above",
        "indices",
        "breaks",
        "relative_breaks",
        "break_units",
        "law",
        "escape",
    ),
}


def component_sections(parent: Section) -> dict[str, tuple[str, Section]]:
    """Each component's kind and table, by name."""
    found: dict[str, tuple[str, Section]] = {}
    for kind in KINDS:
        for name, section in parent.sections(kind).items():
            if name in found:
                raise section.error(None, "this name is already that of a smooth component")
            found[name] = kind, section.allow(*_KEYS[kind])
    return found


def _with_factor(law: Section, energies: Any, spectrum: Any) -> Section:
    """With a number in place of a `photons_per_erg` that names a spectrum. A component's own
    `spectrum` takes the photons on from its reference energies to the bin's."""
    if is_parameter(law.values.get("photons_per_erg")):
        return law
    if isinstance(spectrum, Spectrum):
        energies = tuple(spectrum.definition()["energies"][1])
    elif spectrum is not None:
        raise law.error("photons_per_erg", "with a mere factor for a spectrum, give a number")
    values = law.values | {"photons_per_erg": read_photons_per_erg(law, energies)}
    return Section(values, law.keys, law.path, law.text)


class ModelReader(ValueReader):
    """`bands` are the energies of all the bins that have any, from the lowest up."""

    def __init__(self, root: Section, bands: list[tuple[float, float]]) -> None:
        super().__init__(root)
        self.edges = sorted({edge for band in bands for edge in band})
        self.fluxes = {}
        for name, section in root.sections("shared_flux").items():
            section.allow("total", "source_fraction")
            with section.blamed():
                self.fluxes[name] = SharedFlux(
                    name, self.value(section, "total"), self.value(section, "source_fraction")
                )

    def model(
        self,
        parent: Section,
        sections: dict[str, tuple[str, Section]],
        template_of: Callable[[Section, bool], Any],
        energies: tuple[float, ...] | None,
    ) -> Model:
        components = {}
        for name, (kind, section) in sections.items():
            with section.blamed():
                template = template_of(section, kind == "sources")
                components[name] = self._component(kind, section, template, energies)
        if not components:
            raise parent.error(
                None, "the model is empty: add a [poissonian.NAME] or [sources.NAME] table"
            )
        with parent.blamed():
            return Model(components)

    def _component(self, kind: str, section: Section, template: Any, energies: Any) -> Component:
        options: dict[str, Any] = default_units(section) | section.optional(units=str, label=str)
        if "spectrum" in section:
            options["spectrum"] = self._spectrum(section, energies)
        if kind == "poissonian":
            return Poissonian(template, self._norm(section), **options)
        for key, known in (("law", LAWS), ("escape", ESCAPES)):
            if key in section:
                own = _with_factor(section.section(key), energies, options.get("spectrum"))
                options[key] = self.part(own, "kind", known)
        for key in ("indices", "breaks"):
            if key in section or "law" not in section:
                options[key] = self.listed(section, key)
        options |= section.optional(relative_breaks=bool, break_units=str)
        return PointSources(template, self._norm(section), **options)

    def _norm(self, section: Section) -> Any:
        given = [key for key in (*_NORMS, "sources_above") if key in section]
        if len(given) > 1:
            raise section.error(given[1], f"{given[0]} already normalises this component")
        key = given[0] if given else "norm"
        if key == "shared_flux":
            return look_up("[shared_flux] table", section.get(key, str), self.fluxes)
        if key == "sources_above":
            above = section.section(key).allow("flux", "number")
            return SourcesAbove(above.get("flux", NUMBER), self.value(above, "number"))
        value = self.value(section, key)
        return (
            value
            if key == "norm"
            else TotalFlux(value)
            if key == "total_flux"
            else ExpectedCounts(value)
        )

    def _spectrum(self, section: Section, energies: Any) -> Any:
        given = section.values["spectrum"]
        if not isinstance(given, dict) or not given.keys() & {"kind", "index", "reference"}:
            return self.value(section, "spectrum")
        law = section.section("spectrum")
        kind = SPECTRA[law.choice("kind", SPECTRA, "power_law")]
        keys = [field.name for field in dataclasses.fields(kind) if field.name != "band"]
        law.allow("kind", *keys)
        if energies is None:
            raise law.error(None, "a spectrum needs each bin's `energies = [low, high]`")
        edges = self.edges or list(energies)
        arguments: dict[str, Any] = law.optional(pivot=NUMBER)
        for key in keys:
            if key in ("reference", "edges"):
                usual = edges if key == "edges" else [edges[0], edges[-1]]
                arguments[key] = law.numbers(key) if key in law else usual
            elif key != "pivot":
                arguments[key] = (self.one_or_each if key == "shares" else self.value)(law, key)
        with law.blamed():
            return kind(band=energies, **arguments)
