"""A law of luminosities, as the law of counts that it gives at one distance."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ...arguments.units import PER_ERG, in_unit
from ...errors import InputError
from .. import graph
from ..domain import check_range
from ..part import Slot, Values
from .law import Law, Numbers

KILOPARSEC = 3.0856775814913673e21
"""In cm."""


@dataclass(frozen=True, repr=False)
class Luminosity(Law):
    """A luminosity function: `law` is dN/dL, with L in erg / s.

    A source at the distance s has the photon flux L × `photons_per_erg` / (4π s²). The template
    still gives the flux in each pixel.

    Args:
        law: Any other law. Its fluxes, such as a median, a break or `lowest`, are luminosities.
        photons_per_erg: In the map's band, for each erg in the band of the luminosities. If the
            population has a spectrum, the photons are those of its reference energies.
        distance: Of all the sources, in kpc. Without it they fill space as the template does,
            which must then be `shapes.NFWSquared` or `shapes.Disk`.
    """

    law: Any = field(metadata={"holds": "law"})
    photons_per_erg: Any
    _: KW_ONLY
    distance: Any = None
    kind = "luminosity"

    def __post_init__(self) -> None:
        if not isinstance(self.law, Law) or isinstance(self.law, Luminosity):
            raise InputError(
                f"a luminosity function needs another of nptf_rs.laws, not {self.law!r:.60}"
            )
        vars(self)["photons_per_erg"] = in_unit(self.photons_per_erg, PER_ERG, "photons_per_erg")
        self.inner: Law
        self.least: float
        """Only sources above this luminosity count."""
        vars(self).update(inner=self.law.of_luminosities().whole(), least=0.0)

    def above(self, luminosity: float) -> "Luminosity":
        other = Luminosity(self.law, self.photons_per_erg, distance=self.distance)
        vars(other)["least"] = luminosity
        return other

    def slots(self) -> Iterator[Slot]:
        yield from self.inner.slots()
        yield Slot("photons_per_erg", self.photons_per_erg, r"\kappa")
        if self.distance is not None:
            yield Slot("distance", self.distance, "s", "kpc")

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        count = len(list(self.inner.slots()))
        inner, own = list(slots.items())[:count], list(slots.values())[count:]
        self.inner.check(dict(inner), least_index)
        for slot in own:
            check_range(slot, "it must be positive", 0)

    def in_counts(self, values: Values, exposure: float) -> list[Any]:
        """The last is the counts for each erg / s. Without a distance of its own, `values` must
        hold that of the Sun from the center."""
        area = 4 * math.pi * (KILOPARSEC * graph.positive(values["distance"])) ** 2
        return [*self.inner.in_counts(values, 1.0), values["photons_per_erg"] * exposure / area]

    def log_density(self, u: Any, own: Numbers) -> Any:
        return self.inner.log_density(u - np.log(graph.positive(own[-1])), own[:-1])

    def measure(self, own: Numbers, edges: Any, limits: Numbers, max_order: int) -> tuple[Any, Any]:
        shift = np.log(graph.positive(own[-1]))
        limits = [limit - shift for limit in limits]
        if self.least:
            limits = [np.maximum(limit, math.log(self.least)) for limit in limits]
        u, log_numbers = self.inner.measure(own[:-1], edges - shift, limits, max_order)
        return u + shift, log_numbers
