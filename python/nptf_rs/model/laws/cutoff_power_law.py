"""A power law that ends in an exponential."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import graph
from ..domain import check_range
from ..part import Slot
from .law import Numbers, flux_slot
from .limits import Limitable
from .quadrature import poisson_edges

_LOWEST_INDEX = -200


@dataclass(frozen=True, repr=False)
class CutoffPowerLaw(Limitable):
    """dN/dS = (S / `cutoff`)^-`index` exp(-S / `cutoff`), for an index below 2 or a `lowest`.

    Args:
        index: A number or a prior.
        cutoff: A number or a prior, in `units`.
        units: Of the cutoff: "counts" at the mean exposure of the unmasked pixels, "flux" in
            photons / cm² / s, or "erg" in erg / cm² / s.
    """

    index: Any
    cutoff: Any
    _: KW_ONLY
    units: str = "counts"
    kind = "cutoff_power_law"

    def slots(self) -> Iterator[Slot]:
        yield Slot("index", self.index, "n")
        yield flux_slot("cutoff", self.cutoff, self.units, "c")

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        if self.lowest is None:
            rule = "the flux of the faint sources diverges unless the index is below 2"
            check_range(slots["index"], rule, highest=2)
        check_range(slots["index"], f"the index must be above {_LOWEST_INDEX}", _LOWEST_INDEX)
        check_range(slots["cutoff"], "a cutoff must be positive", 0)

    def log_density(self, u: Any, own: Numbers) -> Any:
        index = own[0] + 0.0 * graph.not_negative(own[0] - _LOWEST_INDEX)
        beyond = u - np.log(graph.positive(own[1]))
        return u - index * beyond - np.exp(beyond)

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        # In S / cutoff, the integrand of x_m is a Poisson term of order m - index.
        return [np.log(graph.positive(own[1])) + poisson_edges(max_order - _LOWEST_INDEX)]
