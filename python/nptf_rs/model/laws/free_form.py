"""A law that the data shape, node by node."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .. import graph
from ..domain import check_range
from ..part import Slot, listed
from ..priors import one_for_each
from .law import Numbers, flux_slot, rising_fluxes
from .limits import Limitable
from .quadrature import around


@dataclass(frozen=True, repr=False)
class FreeForm(Limitable):
    """dN/dS is `densities` at `fluxes`, a power law between them, and zero outside them.

    Fix the population's norm or one of the densities.

    Args:
        fluxes: Two or more numbers, rising.
        densities: A number or a prior for each, or one for each of them to have. They are per
            count, whatever the units.
        units: Of the fluxes: "counts" at the mean exposure of the unmasked pixels, "flux" in
            photons / cm² / s, or "erg" in erg / cm² / s.
    """

    fluxes: Sequence[float]
    densities: Any = field(metadata={"holds": "one or each"})
    _: KW_ONLY
    units: str = "counts"
    kind = "free_form"

    def __post_init__(self) -> None:
        super().__post_init__()
        fluxes = rising_fluxes(listed(self.fluxes, "fluxes"), self.units)
        names = [f"{flux:g}" for flux in fluxes]
        densities = one_for_each(self.densities, names, "a free-form law's densities")
        vars(self).update(fluxes=fluxes, densities=tuple(densities))

    def slots(self) -> Iterator[Slot]:
        for i, flux in enumerate(self.fluxes, 1):
            yield flux_slot(f"flux_{i}", flux, self.units, str(i))
        for i, density in enumerate(self.densities, 1):
            yield Slot(f"density_{i}", density, f"B_{{{i}}}")

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        for slot in list(slots.values())[len(self.fluxes) :]:
            check_range(slot, "a density cannot be negative", 0, closed=True)

    def log_density(self, u: Any, own: Numbers) -> Any:
        places = [np.log(flux) for flux in own[: len(self.fluxes)]]
        heights = [np.log(graph.not_negative(each) + 1e-300) for each in own[len(self.fluxes) :]]
        inside = np.minimum(u - places[0], places[-1] - u) + 1e-12
        height = heights[0] - graph.infinite_unless(0.0, inside)
        for (start, low), (end, high) in itertools.pairwise(zip(places, heights, strict=True)):
            height = height + (high - low) / (end - start) * (graph.clip(u, start, end) - start)
        return u + height

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        return [around(np.log(flux)) for flux in own[: len(self.fluxes)]]
