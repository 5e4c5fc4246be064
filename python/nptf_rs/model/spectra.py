"""A component's spectrum: the factor on its flux in one energy bin."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .._units import ENERGY
from .._values import number
from ..errors import InputError
from . import graph
from .domain import check_range
from .part import Part, Slot, Values, listed


class Spectrum(Part):
    """As it stands, that of a component without one."""

    def factor(self, values: Values) -> Any:
        return 1.0

    def check_for_population(self, slots: Mapping[str, Slot]) -> None:
        pass


@dataclass(frozen=True)
class Factor(Spectrum):
    """What a bare number or prior stands for."""

    value: Any

    def slots(self) -> Iterator[Slot]:
        yield Slot("spectrum", self.value, r"\phi")

    def factor(self, values: Values) -> Any:
        return values["spectrum"]

    def check_for_population(self, slots: Mapping[str, Slot]) -> None:
        check_range(slots["spectrum"], "a population's spectrum must be positive", 0)


@dataclass(frozen=True)
class PowerLawSpectrum(Spectrum):
    """dN/dE ∝ E^-`index`: the flux between the energies `band`, over that between `reference`."""

    index: Any
    band: tuple[float, float]
    reference: tuple[float, float]

    def __post_init__(self) -> None:
        for name in ("band", "reference"):
            given = getattr(self, name)
            ends = tuple(
                number(end, f"an energy of {name}", positive=True, unit=ENERGY)
                for end in listed(given, name)
            )
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError(f"a spectrum's {name} needs two rising energies, not {given!r}")
            vars(self)[name] = ends

    def slots(self) -> Iterator[Slot]:
        yield Slot("spectral_index", self.index, r"\Gamma")

    def definition(self) -> dict[str, Any]:
        return {"energies": [list(self.band), list(self.reference)]}

    def factor(self, values: Values) -> Any:
        band, reference = (
            graph.exponential_integral(
                1 - values["spectral_index"],
                math.log(low / self.reference[0]),
                math.log(high / low),
            )
            for low, high in (self.band, self.reference)
        )
        return band / reference
