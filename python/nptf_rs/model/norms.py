"""Normalisations, to give as a component's `norm`. A physical one is a total over unmasked pixels.

Fluxes are in photons / cm² / s, or are quantities, which may be in erg. Each `value` is
a number or a prior.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from ..arguments.units import ENERGY_FLUX, FLUX, is_in
from ..arguments.values import number
from . import graph
from .domain import check_range
from .part import FLUX_UNIT, Part, Slot, Values
from .priors import Shared, check_name


class Emission(Protocol):
    """What a component gives the fitted region at an amplitude of 1."""

    @property
    def is_population(self) -> bool: ...
    def counts(self) -> Any: ...
    def flux(self) -> Any: ...
    def sources_above(self, flux: float, unit: str) -> Any: ...


class Norm(Part):
    """Its first slot is the one that the component is proportional to."""

    is_physical: ClassVar[bool] = True
    needs_finite_flux: ClassVar[bool] = True

    def amplitude(self, values: Values, emission: Emission) -> Any:
        """The factor on the template, and on a population's law."""
        raise NotImplementedError

    def check_for_population(self, slots: Mapping[str, Slot]) -> None:
        first = next(iter(slots.values()))
        check_range(first, "a population's norm cannot be negative", 0, closed=True)


@dataclass(frozen=True)
class Amplitude(Norm):
    """What a bare number or prior stands for."""

    value: Any
    is_physical = needs_finite_flux = False

    def slots(self) -> Iterator[Slot]:
        yield Slot("norm", self.value, "A")

    def amplitude(self, values: Values, emission: Emission) -> Any:
        return values["norm"]


@dataclass(frozen=True)
class TotalFlux(Norm):
    """The component's flux. The parameter is `<component>.flux`.

    Args:
        value: A number or a prior, in photons / cm² / s over the unmasked pixels.
    """

    value: Any

    def slots(self) -> Iterator[Slot]:
        yield Slot("flux", self.value, "F", FLUX_UNIT)

    def amplitude(self, values: Values, emission: Emission) -> Any:
        return values["flux"] / graph.positive(emission.flux())


@dataclass(frozen=True)
class ExpectedCounts(Norm):
    """The component's mean number of photons. The parameter is `<component>.counts`.

    Args:
        value: A number or a prior, in photons over the unmasked pixels.
    """

    value: Any

    def slots(self) -> Iterator[Slot]:
        yield Slot("counts", self.value, "S", "counts")

    def amplitude(self, values: Values, emission: Emission) -> Any:
        return values["counts"] / graph.positive(emission.counts())


@dataclass(frozen=True)
class SourcesAbove(Norm):
    """A population's mean number of sources above `flux`. The parameter is `<component>.number`.

    Args:
        flux: In photons / cm² / s, or a quantity, which may be in erg.
        value: A number or a prior, for the sources in the unmasked pixels.
    """

    flux: float
    value: Any
    needs_finite_flux = False
    unit = FLUX

    def __post_init__(self) -> None:
        unit = ENERGY_FLUX if is_in(self.flux, ENERGY_FLUX) else self.unit
        flux = number(self.flux, "the flux of SourcesAbove", positive=True, unit=unit)
        vars(self).update(flux=flux, unit=unit)

    def slots(self) -> Iterator[Slot]:
        yield Slot("number", self.value, "N")

    def definition(self) -> dict[str, Any]:
        return {"threshold": self.flux} | ({} if self.unit == FLUX else {"threshold_unit": "erg"})

    def amplitude(self, values: Values, emission: Emission) -> Any:
        return values["number"] / graph.positive(emission.sources_above(self.flux, self.unit))


@dataclass(frozen=True)
class SharedFlux(Norm):
    """One flux, split between a smooth component and a population. Give it to both.

    The parameters are `<name>.flux` and `<name>.source_fraction`.

    Args:
        name: What the two parameters' names begin with.
        total: A number or a prior, in photons / cm² / s.
        source_fraction: A number or a prior, from 0 to 1.
    """

    name: str
    total: Any
    source_fraction: Any

    def __post_init__(self) -> None:
        check_name(self.name, "a shared flux")

    def slots(self) -> Iterator[Slot]:
        for role, value, symbol, unit in (
            ("flux", self.total, "F", FLUX_UNIT),
            ("source_fraction", self.source_fraction, r"f_\mathrm{PS}", ""),
        ):
            own = value if isinstance(value, Shared) else Shared(f"{self.name}.{role}", value)
            yield Slot(role, own, symbol, unit, self.name)

    def check_for_population(self, slots: Mapping[str, Slot]) -> None:
        super().check_for_population(slots)
        check_range(slots["source_fraction"], "a fraction lies between 0 and 1", 0, 1, closed=True)

    def amplitude(self, values: Values, emission: Emission) -> Any:
        fraction = values["source_fraction"]
        share = graph.not_negative(fraction if emission.is_population else 1 - fraction)
        return values["flux"] * share / graph.positive(emission.flux())
