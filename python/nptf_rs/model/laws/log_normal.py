"""Sources spread about one flux."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import graph
from ..domain import check_range
from ..part import Slot
from .law import Numbers, flux_slot
from .limits import Limitable

# A narrower law would be lost in the rounding of ln S, and gives the same ln p to 1e-6.
_NARROWEST = 1e-6


@dataclass(frozen=True, repr=False)
class LogNormal(Limitable):
    """dN / d log10 S is a Gaussian in log10 S, with `width` in decades. It holds one source in all.

    Args:
        median: A number or a prior, in `units`.
        width: A number or a prior, in decades.
        units: Of the median: "counts" at the mean exposure of the unmasked pixels, "flux" in
            photons / cm² / s, or "erg" in erg / cm² / s.
    """

    median: Any
    width: Any
    _: KW_ONLY
    units: str = "counts"
    kind = "log_normal"

    def slots(self) -> Iterator[Slot]:
        yield flux_slot("median", self.median, self.units, "0")
        yield Slot("width", self.width, r"\sigma", "dex")

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        check_range(slots["median"], "a median must be positive", 0)
        check_range(slots["width"], "a width must be positive", 0)

    def log_density(self, u: Any, own: Numbers) -> Any:
        center, sigma = _in_e_folds(*own)
        z = (u - center) / sigma
        return -0.5 * z * z - np.log(sigma * math.sqrt(2 * math.pi))

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        center, sigma = _in_e_folds(*own)
        return [center + sigma * np.linspace(-39, 39, 31)]


def _in_e_folds(median: Any, width: Any) -> tuple[Any, Any]:
    sigma = math.log(10) * graph.not_negative(width)
    return np.log(graph.positive(median)), np.maximum(sigma, _NARROWEST)
