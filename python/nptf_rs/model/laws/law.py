"""What a source-count law must give, and all that follows from that by quadrature."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...arguments.messages import check_choice
from ...arguments.units import ENERGY_FLUX, FLUX, is_in
from ...arguments.values import Floats, number
from ...errors import InputError
from .. import graph
from ..part import ASTROPY_UNITS, ENERGY_FLUX_UNIT, FLUX_UNIT, LUMINOSITY_UNIT, Part, Slot, Values
from .quadrature import COARSE_EDGES, FARTHEST, ORDER, around

Numbers = Sequence[Any]
Draw = Callable[[int, np.random.Generator], Floats]

# Sources are simulated at nodes 0.3% apart in flux.
_DRAW_EDGES = np.concatenate([COARSE_EDGES, np.arange(-12, 22, 0.025)])

_UNITS = {
    "counts": ("S", "counts"),
    "flux": ("F", FLUX_UNIT),
    "erg": ("F", ENERGY_FLUX_UNIT),
    "luminosity": ("L", LUMINOSITY_UNIT),
}


class FluxPart(Part):
    """A function of a source's counts. Its *own* values are those of its slots, in counts."""

    def __post_init__(self) -> None:
        check_choice("units", getattr(self, "units", "counts"), _UNITS)

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        """Values of u = ln S, or vectors of them, between which 8 Gauss nodes resolve it."""
        raise NotImplementedError

    def in_counts(self, values: Values, exposure: float) -> list[Any]:
        """From values whose fluxes are in photons."""
        return [counted(slot, values, exposure) for slot in self.slots()]


class Law(FluxPart):
    """B(S), which is dN/dS up to the norm. S is in counts at the mean exposure.

    A new law gives `slots`, `log_density` and `landmarks`, and `check` if it has limits. Those
    formulas take its own values. The others take its *columns*, which a run folder keeps: the same,
    and then a factor on the counts of every source.
    """

    kernel_breaks: int | None = None
    """The number of breaks, if the kernel has this law in closed form."""

    def log_density(self, u: Any, own: Numbers) -> Any:
        """ln(S B) at u = ln S, for a vector u anywhere within ±1e8."""
        raise NotImplementedError

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        """At the bright end, B must fall faster than S^-`least_index`."""

    def definition(self) -> dict[str, Any]:
        return {"law": self.describe()}

    def whole(self) -> "Law":
        """With any `lowest` and `highest` value in its formulas."""
        return self

    def of_luminosities(self) -> "Law":
        """The same law, with its fluxes taken as luminosities in erg / s."""
        if (units := getattr(self, "units", "luminosity")) in ("flux", "erg"):
            raise InputError(
                f"a luminosity function is in erg / s, so its units cannot be {units!r}"
            )
        return self if units == "luminosity" else dataclasses.replace(self, units="luminosity")  # type: ignore[type-var]

    def measure(self, own: Numbers, edges: Any, limits: Numbers, max_order: int) -> tuple[Any, Any]:
        """Nodes u between `limits`, and ln of the sources at each, on panels cut at `edges` too."""
        edges = graph.clip(graph.stack([*self.landmarks(own, max_order), edges]), *limits)
        u, widths = graph.gauss_panels(edges, ORDER)
        return u, np.log(widths) + self.log_density(u, own)

    def columns(self, values: Values, exposure: float) -> list[Any]:
        return [*self.in_counts(values, exposure), 1.0]

    def stretched(self, columns: Numbers, factor: Any) -> list[Any]:
        """The columns of B(S / `factor`)."""
        return [*columns[:-1], columns[-1] * factor]

    def nodes(
        self, columns: Numbers, edges: Floats, low: float, high: float, max_order: int = 0
    ) -> tuple[Any, Any]:
        """`measure`, for the columns, between the counts `low` and `high`."""
        shift = np.log(graph.positive(columns[-1]))
        limits = [math.log(low) if low else -FARTHEST, min(math.log(high or 1e-300), FARTHEST)]
        edges = np.concatenate([edges, *(around(end) for end in limits if abs(end) < FARTHEST)])
        own_limits = [end - shift for end in limits]
        u, log_numbers = self.measure(columns[:-1], edges - shift, own_limits, max_order)
        return u + shift, log_numbers + shift

    def density(self, columns: Numbers, counts: Floats) -> Any:
        """B at each of `counts`."""
        u = np.log(counts) - np.log(columns[-1])
        return np.exp(self.log_density(u, columns[:-1]) - u)

    def integral(
        self, columns: Numbers, power: int, low: float = 0.0, high: float = math.inf
    ) -> Any:
        """∫ S^`power` B dS from `low` to `high`. One that diverges is infinite."""
        u, log_numbers = self.nodes(columns, COARSE_EDGES, low, high)
        return converged_sum(np.exp(log_numbers + power * u), u)

    def kernel_values(self, amplitude: Any, columns: Numbers, edges: Floats, max_order: int) -> Any:
        """The population as the kernel reads it."""
        u, log_numbers = self.nodes(columns, edges, 0.0, math.inf, max_order)
        # Zero, or NaN if infinitely many sources would give a photon.
        guard = 0.0 * converged_sum(np.exp(log_numbers + np.minimum(u, 0.0)), u)
        return graph.stack([amplitude + guard, graph.size(u), u, log_numbers])

    def sampler(self, columns: Numbers, power: int, low: float, high: float) -> tuple[float, Draw]:
        """`integral`, and a function that draws counts S in proportion to its integrand."""
        u, log_numbers = self.nodes(columns, _DRAW_EDGES, low, high * (1 - 1e-12))
        shares = np.exp(log_numbers + power * u)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            return np.exp(rng.choice(u, count, p=shares / shares.sum()))

        return float(shares.sum()), draw


def converged_sum(terms: Any, u: Any) -> Any:
    total, far = graph.total(terms), graph.clip(np.absolute(u) - FARTHEST / 4, 0.0, 1.0)
    return graph.infinite_unless(total, 1e-8 * total - graph.dot(terms, far))


def flux_slot(name: str, value: Any, units: str, subscript: str = "") -> Slot:
    letter, unit = _UNITS[units]
    for other, wanted in (("flux", FLUX), ("erg", ENERGY_FLUX)):
        if units == "counts" and is_in(value, wanted):
            raise InputError(f'{name} is a flux, so its units must be "{other}", not "counts"')
    return Slot(name, value, f"{letter}_{{{subscript}}}" if subscript else letter, unit)


def counted(slot: Slot, values: Values, exposure: float) -> Any:
    return values[slot.name] * (exposure if slot.unit in (FLUX_UNIT, ENERGY_FLUX_UNIT) else 1.0)


def rising_fluxes(given: Numbers, units: str) -> tuple[float, ...]:
    unit = ASTROPY_UNITS.get(_UNITS[units][1], "")
    fluxes = tuple(number(flux, "a node's flux", positive=True, unit=unit) for flux in given)
    if len(fluxes) < 2 or any(low >= high for low, high in itertools.pairwise(fluxes)):
        raise InputError(f"the nodes need two or more fluxes that rise, not {list(fluxes)}")
    return fluxes
