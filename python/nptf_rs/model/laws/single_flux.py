"""Sources that are all alike."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import graph
from ..domain import check_range
from ..part import Slot
from .law import Law, Numbers, flux_slot
from .log_normal import LogNormal

_SHOWN_WIDTH = 0.05


@dataclass(frozen=True)
class SingleFlux(Law):
    """One source, of `brightness`. Its dN/dS is a spike, which results show 0.05 decades wide.

    Give a narrow law of bright sources a PSF with more `nodes`, since each node shows as a bump in
    p_k.

    Args:
        brightness: A number or a prior, in `units`.
        units: Of the brightness: "counts" at the mean exposure of the unmasked pixels, "flux" in
            photons / cm² / s, or "erg" in erg / cm² / s.
    """

    brightness: Any
    _: KW_ONLY
    units: str = "counts"
    kind = "single_flux"

    def slots(self) -> Iterator[Slot]:
        yield flux_slot("brightness", self.brightness, self.units, "0")

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        check_range(slots["brightness"], "a source's brightness must be positive", 0)

    def log_density(self, u: Any, own: Numbers) -> Any:
        return LogNormal(1.0, _SHOWN_WIDTH).log_density(u, [own[0], _SHOWN_WIDTH])

    def measure(self, own: Numbers, edges: Any, limits: Numbers, max_order: int) -> tuple[Any, Any]:
        u = graph.stack([np.log(graph.positive(own[0]))])
        return u, -graph.infinite_unless(0.0, np.minimum(u - limits[0], limits[1] - u))
