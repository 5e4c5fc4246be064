"""A component's spectrum: the factor on its flux in one energy bin."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.units import ENERGY
from ..arguments.values import Floats, energy_edges, number
from ..errors import InputError
from . import graph
from .domain import check_range
from .part import Part, Slot, Values
from .priors import as_weights

# In ln E.
_PANEL = 0.25
_LADDER = _PANEL / 3.0 ** np.arange(1, 4)


class Spectrum(Part):
    """As it stands, that of a component without one."""

    def factor(self, values: Values) -> Any:
        return 1.0

    def check(self, slots: Mapping[str, Slot]) -> None:
        pass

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


class _OverBand(Spectrum):
    """The flux between the energies `band`, over that between `reference`. They are in GeV."""

    band: tuple[float, float]
    reference: tuple[float, float]

    def __post_init__(self) -> None:
        for name in ("band", "reference"):
            vars(self)[name] = energy_edges(getattr(self, name), f"a spectrum's {name}", 2)

    def definition(self) -> dict[str, Any]:
        return {"energies": [list(self.band), list(self.reference)]}

    def log_density(self, energies: Floats, values: Values) -> Any:
        """ln(E dN/dE), up to a constant."""
        raise NotImplementedError

    def __call__(self, energies: Floats) -> Floats:
        """dN/dE up to a factor, if its parameters are fixed."""
        values = {slot.name: number(slot.value, slot.name) for slot in self.slots()}
        return np.exp(self.log_density(energies, values)) / energies


@dataclass(frozen=True)
class PowerLawSpectrum(_OverBand):
    """dN/dE ∝ E^-`index`: the flux between the energies `band`, over that between `reference`.

    Args:
        index: A number or a prior.
    """

    index: Any
    band: tuple[float, float]
    reference: tuple[float, float]
    kind = "power_law"

    def slots(self) -> Iterator[Slot]:
        yield Slot("spectral_index", self.index, r"\Gamma")

    def log_density(self, energies: Floats, values: Values) -> Any:
        return (1 - values["spectral_index"]) * np.log(energies / self.reference[0])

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


class _Curved(_OverBand):
    def definition(self) -> dict[str, Any]:
        return super().definition() | {"spectrum": self.describe()}

    def factor(self, values: Values) -> Any:
        def flux(low: float, high: float) -> Any:
            span = math.log(high / low)
            # A cutoff below the band puts all of its flux just above the lower end.
            edges = np.union1d(np.arange(0, span, _PANEL), [span, *_LADDER[span > _LADDER]])
            u, widths = graph.gauss_panels(edges, 8)
            return graph.dot(np.exp(self.log_density(low * np.exp(u), values)), widths)

        return flux(*self.band) / graph.positive(flux(*self.reference))


@dataclass(frozen=True)
class CutoffSpectrum(_Curved):
    """dN/dE ∝ E^-`index` exp(-E / `cutoff`).

    Args:
        index: A number or a prior.
        cutoff: A number or a prior, in GeV.
    """

    index: Any
    cutoff: Any
    band: tuple[float, float]
    reference: tuple[float, float]
    kind = "cutoff"

    def slots(self) -> Iterator[Slot]:
        yield Slot("spectral_index", self.index, r"\Gamma")
        yield Slot("cutoff_energy", self.cutoff, r"E_\mathrm{cut}", ENERGY)

    def check(self, slots: Mapping[str, Slot]) -> None:
        check_range(slots["cutoff_energy"], "a cutoff energy must be positive", 0)

    def log_density(self, energies: Floats, values: Values) -> Any:
        lowest, cutoff = self.reference[0], graph.positive(values["cutoff_energy"])
        slope = 1 - values["spectral_index"]
        return slope * np.log(energies / lowest) - (energies - lowest) / cutoff


@dataclass(frozen=True)
class LogParabolaSpectrum(_Curved):
    """dN/dE ∝ x^-(`index` + `curvature` ln x), with x = E / `pivot`.

    Args:
        index, curvature: Each is a number or a prior.
        pivot: In GeV. By default it is the geometric mean of the reference energies.
    """

    index: Any
    curvature: Any
    band: tuple[float, float]
    reference: tuple[float, float]
    pivot: float | None = None
    kind = "log_parabola"

    def __post_init__(self) -> None:
        super().__post_init__()
        pivot = math.sqrt(math.prod(self.reference)) if self.pivot is None else self.pivot
        vars(self)["pivot"] = number(pivot, "a spectrum's pivot", positive=True, unit=ENERGY)

    def slots(self) -> Iterator[Slot]:
        yield Slot("spectral_index", self.index, r"\alpha")
        yield Slot("spectral_curvature", self.curvature, r"\beta")

    def log_density(self, energies: Floats, values: Values) -> Any:
        x = np.log(energies / (self.pivot or 1.0))
        return (1 - values["spectral_index"]) * x - values["spectral_curvature"] * x**2


@dataclass(frozen=True)
class FreeSpectrum(Spectrum):
    """A share of the flux between each two of `edges`, in GeV. `band` must begin and end on them.

    The parameters are `spectrum.band_1.weight` and so on.

    Args:
        shares: A `Dirichlet` prior, which may be `Shared`, or fixed numbers that sum to 1.
        edges: In GeV.
    """

    shares: Any
    band: tuple[float, float]
    edges: tuple[float, ...]
    kind = "free"

    def __post_init__(self) -> None:
        edges = energy_edges(self.edges, "a spectrum's list of edges")
        vars(self).update(band=energy_edges(self.band, "a spectrum's band", 2), edges=edges)
        if len(edges) < 3 or len(self._ends()) != 2:
            raise InputError(
                f"free shares need three or more edges, and a band that begins and ends on them, "
                f"not the band {self.band} of the edges {edges}"
            )
        vars(self)["shares"] = as_weights(self.shares, self._members(), "a spectrum's shares")

    def _members(self) -> tuple[str, ...]:
        return tuple(f"band_{place}" for place in range(1, len(self.edges)))

    def _ends(self) -> Any:
        # Files hold energies in single precision.
        return np.flatnonzero(np.isclose(np.c_[list(self.edges)], self.band, 1e-5, 0).any(axis=1))

    def slots(self) -> Iterator[Slot]:
        if not isinstance(self.shares, tuple):
            yield Slot("spectrum.weights", self.shares, r"\phi", members=self._members())

    def definition(self) -> dict[str, Any]:
        reference = [self.edges[0], self.edges[-1]]
        return {"energies": [list(self.band), reference], "spectrum": self.describe()}

    def factor(self, values: Values) -> Any:
        shares = self.shares if isinstance(self.shares, tuple) else values["spectrum.weights"]
        return sum(shares[slice(*self._ends())])


SPECTRA: dict[str, Any] = {
    each.kind: each
    for each in (PowerLawSpectrum, CutoffSpectrum, LogParabolaSpectrum, FreeSpectrum)
}
