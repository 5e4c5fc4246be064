"""Physical normalisations, to give as a component's `norm`. Each is a total over unmasked pixels.

Fluxes are in photons / cm² / s. Each `value` is a number or a prior.
"""

from dataclasses import dataclass
from typing import Any

from .._values import number
from .priors import check_name


@dataclass(frozen=True)
class TotalFlux:
    """The component's flux. The parameter is `<component>.flux`."""

    value: Any


@dataclass(frozen=True)
class ExpectedCounts:
    """The component's mean number of photons. The parameter is `<component>.counts`."""

    value: Any


@dataclass(frozen=True)
class SourcesAbove:
    """A population's mean number of sources above `flux`. The parameter is `<component>.number`."""

    flux: float
    value: Any

    def __post_init__(self) -> None:
        vars(self)["flux"] = number(self.flux, "the flux of SourcesAbove", positive=True)


@dataclass(frozen=True)
class SharedFlux:
    """One flux, split between a smooth component and a population. Give it to both.

    The parameters are `<name>.flux` and `<name>.source_fraction`.
    """

    name: str
    total: Any
    source_fraction: Any

    def __post_init__(self) -> None:
        check_name(self.name, "a shared flux")


PhysicalNorm = TotalFlux | ExpectedCounts | SharedFlux | SourcesAbove
