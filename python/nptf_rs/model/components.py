"""The components of a model: smooth emission and populations of point sources."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from .._values import number
from ..errors import InputError, check_choice, unknown
from ..sky.maps import own_copy
from .norms import ExpectedCounts, SharedFlux, SourcesAbove, TotalFlux
from .priors import Shared, Value, as_value, check_name

FLUX_UNIT = "photons / cm² / s"


@dataclass(frozen=True)
class PowerLawSpectrum:
    """dN/dE ∝ E^-`index`: the flux between the energies `band`, over that between `reference`."""

    index: Any
    band: tuple[float, float]
    reference: tuple[float, float]

    def __post_init__(self) -> None:
        for name in ("band", "reference"):
            given = getattr(self, name)
            ends = tuple(
                number(end, f"an energy of {name}", positive=True) for end in _listed(given, name)
            )
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError(f"a spectrum's {name} needs two rising energies, not {given!r}")
            vars(self)[name] = ends


@dataclass(frozen=True)
class Slot:
    """One number of a component: fixed, floated or shared."""

    name: str
    value: Value
    label: tuple[str, str]
    """A symbol in mathtext, and plain text to follow it."""
    unit: str = ""


class _Component:
    template: Any
    norm: Any
    spectrum: Any
    label: str | None

    def _slot(self, name: str, role: str, value: Any, symbol: str, unit: str = "") -> Slot:
        value = as_value(value, f"{name}.{role}")
        if isinstance(value, Shared):
            return Slot(value.name, value, (symbol, value.name), unit)
        return Slot(f"{name}.{role}", value, (symbol, self.label or name), unit)

    def _slots(self, name: str) -> dict[str, Slot]:
        """By role: `norm`, the law's own, and `source_fraction` and `spectrum` if they are used."""
        norm, extra = self.norm, {}
        if isinstance(norm, SharedFlux):

            def shared(role: str, value: Any, symbol: str, unit: str = "") -> Slot:
                own = value if isinstance(value, Shared) else Shared(f"{norm.name}.{role}", value)
                return Slot(own.name, own, (symbol, norm.name), unit)

            first = shared("flux", norm.total, "F", FLUX_UNIT)
            extra["source_fraction"] = shared(
                "source_fraction", norm.source_fraction, r"f_\mathrm{PS}"
            )
        elif isinstance(norm, TotalFlux):
            first = self._slot(name, "flux", norm.value, "F", FLUX_UNIT)
        elif isinstance(norm, ExpectedCounts):
            first = self._slot(name, "counts", norm.value, "S", "counts")
        elif isinstance(norm, SourcesAbove):
            first = self._slot(name, "number", norm.value, "N")
        else:
            first = self._slot(name, "norm", norm, "A")
        if isinstance(self.spectrum, PowerLawSpectrum):
            extra["spectrum"] = self._slot(name, "spectral_index", self.spectrum.index, r"\Gamma")
        elif self.spectrum is not None:
            extra["spectrum"] = self._slot(name, "spectrum", self.spectrum, r"\phi")
        return {"norm": first, **self._law_slots(name), **extra}

    def _law_slots(self, name: str) -> dict[str, Slot]:
        return {}

    def _keep_template(self) -> None:
        vars(self)["template"] = own_copy(self.template, "a template")
        if self.label is not None and not isinstance(self.label, str):
            raise InputError(f"a label must be text, not {self.label!r}")

    def __repr__(self) -> str:
        shown = [f for f in fields(self)[1:] if getattr(self, f.name) != f.default]  # type: ignore[arg-type]
        arguments = "".join(f", {f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"{type(self).__name__}(<template>{arguments})"


@dataclass(frozen=True, eq=False, repr=False)
class Poissonian(_Component):
    """Smooth emission, whose mean is `norm` × `template`. Smooth the template with the PSF first.

    Args:
        norm: A number, a prior, `TotalFlux`, `ExpectedCounts` or `SharedFlux`.
        units: "counts", or "flux" for a template that the exposure is yet to multiply.
        spectrum: A factor on the flux in this energy bin: a number, a prior or `PowerLawSpectrum`.
        label: The name in plots.
    """

    template: Any
    norm: Any = 1.0
    _: KW_ONLY
    units: str = "counts"
    spectrum: Any = None
    label: str | None = None

    def __post_init__(self) -> None:
        self._keep_template()
        check_choice("units", self.units, ["counts", "flux"])
        if isinstance(self.norm, SourcesAbove):
            raise InputError("smooth emission has no sources, so SourcesAbove cannot normalise it")


@dataclass(frozen=True, eq=False, repr=False)
class PointSources(_Component):
    """A population whose source counts follow a broken power law (eq. 4 of the paper).

    Args:
        template: The shape: sources per pixel up to a factor, not smoothed.
        norm: dN/dS at the highest break, where the shape is 1 and the exposure is the sky's
            `reference_exposure`. Or `TotalFlux`, `ExpectedCounts`, `SourcesAbove` or `SharedFlux`.
        indices: From the brightest segment (above 1) to the faintest (below 2).
        breaks: From the highest to the lowest: one fewer than the indices.
        relative_breaks: Whether each break after the first is a fraction of the one before.
        break_units: "counts" at the mean exposure of the unmasked pixels, or "flux".
        units: "flux" for a pure shape, or "counts" for one that the exposure has multiplied.
        spectrum: A factor on each source's flux in this energy bin, as for `Poissonian`.
        label: The name in plots.
    """

    template: Any
    norm: Any
    indices: Sequence[Any]
    breaks: Sequence[Any]
    _: KW_ONLY
    relative_breaks: bool = False
    break_units: str = "counts"
    units: str = "flux"
    spectrum: Any = None
    label: str | None = None

    def __post_init__(self) -> None:
        self._keep_template()
        check_choice("units", self.units, ["counts", "flux"])
        check_choice("break_units", self.break_units, ["counts", "flux"])
        vars(self).update(
            indices=_listed(self.indices, "indices"), breaks=_listed(self.breaks, "breaks")
        )
        if not self.breaks or len(self.indices) != len(self.breaks) + 1:
            raise InputError(
                "a population needs at least one break, and one index more than breaks, "
                f"not {len(self.indices)} indices and {len(self.breaks)} breaks"
            )

    def _law_slots(self, name: str) -> dict[str, Slot]:
        slots = {}
        for i, index in enumerate(self.indices, 1):
            slots[f"index_{i}"] = self._slot(name, f"index_{i}", index, f"n_{{{i}}}")
        letter, unit = ("F", FLUX_UNIT) if self.break_units == "flux" else ("S", "counts")
        for i, position in enumerate(self.breaks, 1):
            if self.relative_breaks and i > 1:
                slot = self._slot(name, f"break_ratio_{i}", position, rf"\lambda_{{{i}}}")
            else:
                slot = self._slot(name, f"break_{i}", position, f"{letter}_{{b,{i}}}", unit)
            slots[f"break_{i}"] = slot
        return slots


Component = Poissonian | PointSources


class Model(Mapping[str, Component]):
    """Named components: `Model(dif=Poissonian(...), gce=PointSources(...))`.

    θ lists the smooth components' parameters and then the populations', each in the order given.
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
            component._slots(name)
        self._components = dict(
            sorted(given.items(), key=lambda item: isinstance(item[1], PointSources))
        )

    def without(self, *names: str) -> "Model":
        """The same model less some components, such as for a Bayes factor."""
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


def _listed(values: Any, name: str) -> tuple[Any, ...]:
    try:
        return tuple(values)
    except TypeError:
        raise InputError(f"{name} must be a list, not {values!r}") from None
