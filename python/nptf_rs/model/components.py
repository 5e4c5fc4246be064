"""The components of a model: smooth emission and populations of point sources."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeVar

from ..arguments.messages import check_choice, unknown
from ..errors import InputError
from ..sky.maps import own_copy
from .laws import BrokenPowerLaw, Escaping, Law, Luminosity
from .laws.escape import as_escape
from .norms import Amplitude, Norm, SharedFlux, SourcesAbove
from .part import LUMINOSITY_UNIT, Part, Slot, listed
from .priors import Shared, as_value, check_name
from .shapes import Shape
from .shapes.columns import Column
from .shapes.fixed import as_shape
from .spectra import Factor, Spectrum

T = TypeVar("T")
Role = tuple[str, str]
"""Which part of a component a parameter belongs to, and its name there."""


def of_part(by_role: Mapping[Role, T], part: str) -> dict[str, T]:
    return {name: item for (owner, name), item in by_role.items() if owner == part}


@dataclass(frozen=True)
class Parts:
    """A component, with each short form written out."""

    norm: Norm
    law: Law | None
    shape: Shape
    spectrum: Spectrum

    @property
    def has_depth(self) -> bool:
        """Whether its sources lie along each line of sight, as its shape does in space."""
        family = self.law.family() if self.law else ()
        return any(isinstance(part, Luminosity) and part.distance is None for part in family)

    @property
    def has_spectrum(self) -> bool:
        """If so, its norm and law refer to other energies than the map's."""
        return type(self.spectrum) is not Spectrum

    def by_name(self) -> dict[str, Part]:
        return {name: part for name, part in vars(self).items() if part is not None}


class _Component:
    template: Any
    norm: Any
    spectrum: Any
    label: str | None
    parts: Parts

    def _assemble(self, law: Law | None) -> None:
        if isinstance(self.template, Part) and not isinstance(self.template, Shape):
            raise InputError(
                f"a template must be a map or one of nptf_rs.shapes, not {self.template}"
            )
        if not isinstance(self.template, Shape):
            vars(self)["template"] = own_copy(self.template, "a template")
        if self.label is not None and not isinstance(self.label, str):
            raise InputError(f"a label must be text, not {self.label!r}")
        spectrum = Spectrum() if self.spectrum is None else self.spectrum
        vars(self)["parts"] = Parts(
            self.norm if isinstance(self.norm, Norm) else Amplitude(self.norm),
            law,
            as_shape(self.template),
            spectrum if isinstance(spectrum, Spectrum) else Factor(spectrum),
        )

    def slots(self, name: str) -> dict[Role, Slot]:
        """Its parameters in the order of θ, under the names that they have in a model."""
        own = [(key, slot) for key, part in self.parts.by_name().items() for slot in part.slots()]
        # A norm's later parameters follow the shape's.
        own[1:] = sorted(own[1:], key=lambda item: item[0] in ("norm", "spectrum"))
        taken = {slot.name for key, slot in own if key != "shape"}
        slots: dict[Role, Slot] = {}
        for key, slot in own:
            role, is_clash = (key, slot.name), key == "shape" and slot.name in taken
            slot = (slot.inside("shape") if is_clash else slot).inside(name, self.label or name)
            if role in slots:
                raise InputError(f"two parameters are called {slot.name}: rename one")
            value = as_value(slot.value, slot.name, is_weights=bool(slot.members))
            if isinstance(value, Shared):
                slot = dataclasses.replace(slot, name=value.name, text=slot.text or value.name)
            slots[role] = dataclasses.replace(slot, value=value)
        return slots

    def __repr__(self) -> str:
        shown = [f for f in fields(self)[1:] if getattr(self, f.name) != f.default]  # type: ignore[arg-type]
        arguments = "".join(f", {f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"{type(self).__name__}({self._template_text('<template>')}{arguments})"

    def _template_text(self, of_map: str = "a map") -> str:
        return repr(self.template) if isinstance(self.template, Shape) else of_map


@dataclass(frozen=True, eq=False, repr=False)
class Poissonian(_Component):
    """Smooth emission, whose mean is `norm` × `template`. Smooth the template with the PSF first.

    Args:
        template: A map, or one of `shapes`.
        norm: A number, a prior, `TotalFlux`, `ExpectedCounts` or `SharedFlux`.
        units: "counts", or "flux" for a template that the exposure is yet to multiply.
        spectrum: A factor on the flux in this energy bin: a number, a prior, or a spectrum
            such as `PowerLawSpectrum`.
        label: The name in plots.
    """

    template: Any
    norm: Any = 1.0
    _: KW_ONLY
    units: str = "counts"
    spectrum: Any = None
    label: str | None = None

    def __post_init__(self) -> None:
        self._assemble(None)
        check_choice("units", self.units, ["counts", "flux"])
        if isinstance(self.norm, SourcesAbove):
            raise InputError("smooth emission has no sources, so SourcesAbove cannot normalise it")


@dataclass(frozen=True, eq=False, repr=False)
class PointSources(_Component):
    """A population of sources, with a shape and a source-count law.

    Args:
        template: Sources per pixel up to a factor, not smoothed: a map, or one of `shapes`.
        norm: The factor on the law, where the shape is 1 and the exposure is the sky's
            `reference_exposure`. Or `TotalFlux`, `ExpectedCounts`, `SourcesAbove` or `SharedFlux`.
        indices, breaks, relative_breaks, break_units: The short form of `laws.BrokenPowerLaw`.
        law: One of `laws`, in place of those.
        escape: The share of the sources at each flux that escape the masked catalog:
            `laws.Threshold`, `laws.EscapeTable` or a function of the counts. Norms and results
            are then of the sources that are left.
        units: "flux" for a pure shape, or "counts" for one that the exposure has multiplied.
        spectrum: A factor on each source's flux in this energy bin, as for `Poissonian`.
        label: The name in plots.
    """

    template: Any
    norm: Any
    indices: Sequence[Any] = ()
    breaks: Sequence[Any] = ()
    _: KW_ONLY
    law: Law | None = None
    escape: Any = None
    relative_breaks: bool = False
    break_units: str = "counts"
    units: str = "flux"
    spectrum: Any = None
    label: str | None = None

    def __post_init__(self) -> None:
        check_choice("units", self.units, ["counts", "flux"])
        law = self._law().whole()
        self._assemble(law if self.escape is None else Escaping(law, as_escape(self.escape)))
        escape = self.escape.slots() if isinstance(self.escape, Part) else ()
        own = () if isinstance(law, Luminosity) else law.slots()
        if any(slot.unit == LUMINOSITY_UNIT for slot in (*own, *escape)):
            raise InputError("only a law within laws.Luminosity can be in units of luminosity")
        if self.parts.has_depth and not (
            isinstance(self.parts.shape, Column) and self.units == "flux"
        ):
            raise InputError(
                "a luminosity function needs its sources' distances. shapes.NFWSquared and "
                f'shapes.Disk give them, with units="flux", but {self._template_text()} does not: '
                "use one of those, or state one `distance` for all the sources"
            )

    def _law(self) -> Law:
        check_choice("break_units", self.break_units, ["counts", "flux", "erg"])
        indices, breaks = listed(self.indices, "indices"), listed(self.breaks, "breaks")
        vars(self).update(indices=indices, breaks=breaks)
        if self.law is None:
            if not indices and not breaks:
                raise InputError("a population needs a law, or indices and at least one break")
            return BrokenPowerLaw(
                indices, breaks, relative_breaks=self.relative_breaks, units=self.break_units
            )
        if not isinstance(self.law, Law):
            raise InputError(f"law must be one of nptf_rs.laws, not {self.law!r:.60}")
        if indices or breaks or self.relative_breaks or self.break_units != "counts":
            raise InputError(
                "a population takes a law, or indices and breaks with their options, but not both"
            )
        return self.law


Component = Poissonian | PointSources


class Model(Mapping[str, Component]):
    """Named components: `Model(dif=Poissonian(...), gce=PointSources(...))`.

    θ lists the smooth components' parameters and then the populations', each in the order given.

    Args:
        components: A mapping from names to components.
        named: More components, or ones that replace those.
    """

    __slots__ = ("_components",)

    def __init__(
        self, components: Mapping[str, Component] | None = None, /, **named: Component
    ) -> None:
        given = {**(components or {}), **named}
        if not given:
            raise InputError("a model needs at least one component")
        for name, component in given.items():
            check_name(name, "a component")
            if not isinstance(component, Poissonian | PointSources):
                raise InputError(
                    f"{name} must be Poissonian or PointSources, not {type(component).__name__}"
                )
            component.slots(name)
        self._components = dict(
            sorted(given.items(), key=lambda item: isinstance(item[1], PointSources))
        )

    def without(self, *names: str) -> "Model":
        """The same model less some components, such as for a Bayes factor.

        Args:
            names: Of the components to leave out.
        """
        for name in names:
            if name not in self:
                raise unknown("component", name, self)
        return Model({name: component for name, component in self.items() if name not in names})

    def __getitem__(self, name: str) -> Component:
        return self._components[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._components)

    def __len__(self) -> int:
        return len(self._components)

    def __repr__(self) -> str:
        return "Model(\n" + "".join(f"    {name}={part!r},\n" for name, part in self.items()) + ")"


def check_domain(model: Model) -> None:
    """Warns of a prior that reaches outside the domain, and refuses one that lies outside it."""
    splits: dict[str, list[type]] = {}
    for name, component in model.items():
        slots, parts = component.slots(name), component.parts
        if isinstance(parts.norm, SharedFlux):
            splits.setdefault(parts.norm.name, []).append(type(component))
        if parts.law is not None:
            parts.norm.check_for_population(of_part(slots, "norm"))
            parts.law.check(of_part(slots, "law"), 2 if parts.norm.needs_finite_flux else 1)
            parts.spectrum.check_for_population(of_part(slots, "spectrum"))
        parts.spectrum.check(of_part(slots, "spectrum"))
        parts.shape.check(of_part(slots, "shape"))
    for name, kinds in splits.items():
        if len(kinds) != 2 or set(kinds) != {Poissonian, PointSources}:
            raise InputError(
                f"the shared flux {name!r} must go to one smooth component and one population"
            )
