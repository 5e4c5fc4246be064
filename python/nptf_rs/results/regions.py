"""Each component at some draws, summed over the fitted region or another one."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Flags, Floats, check_not_negative, refuse_pixels
from ..errors import InputError
from ..likelihood.assembly import times
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import Totals
from ..likelihood.map_component import MapComponent
from ..model import graph
from ..model.over_distances import OverDistances
from ..sky import Sky
from ..sky.maps import MapLike, mask_on_geometry
from .laws import SampledLaw, TabulatedLaw, stored_law
from .record import describe_region
from .run_data import RunData


def share_of(counts: Any, photons: float) -> Any:
    """Of a region that has no photons, any counts are an infinite share."""
    return counts / photons if photons else times(counts, math.inf)


@dataclass(frozen=True)
class ComponentInRegion:
    """Each of its methods, and each total of a free shape, has a value for each draw."""

    name: str
    amplitude: Floats
    law: SampledLaw | TabulatedLaw | None
    law_photons: Floats | None
    """∫ S B dS, if the run keeps it."""
    totals: Totals
    exposure: float
    """At which its law is in counts."""
    photons: float
    """Observed in the region."""
    solid_angle: float

    @property
    def square_degrees(self) -> float:
        return self.solid_angle * math.degrees(1) ** 2

    def strength(self, min_flux: float = 0.0, max_flux: float = math.inf) -> Floats:
        """The factor on the totals of counts and flux."""
        if self.law is None:
            return self.amplitude
        if self.law_photons is not None and (min_flux, max_flux) == (0, math.inf):
            return times(self.amplitude, self.law_photons)
        low, high = min_flux * self.exposure, max_flux * self.exposure
        return times(self.amplitude, self.law.integral(1, low, high))

    def total(self, quantity: str, min_flux: float = 0.0, max_flux: float = math.inf) -> Floats:
        """Its "intensity", "counts" or "flux_fraction"."""
        totals = self.totals
        factor = totals.flux / self.solid_angle if quantity == "intensity" else totals.counts
        total = times(factor, self.strength(min_flux, max_flux))
        return share_of(total, self.photons) if quantity == "flux_fraction" else total

    def sources_above(self, flux: float) -> Floats:
        assert self.law is not None
        above = self.law.integral(0, flux * self.exposure, math.inf)
        return times(self.amplitude * self.totals.number, above)

    def densities(self, fluxes: Floats) -> Floats:
        """dN/dF per square degree, with a column for each flux."""
        assert self.law is not None
        factor = self.totals.number * self.exposure / self.square_degrees
        return (factor * self.amplitude)[:, None] * self.law.density(fluxes * self.exposure)


def needed(likelihood: BaseLikelihood | None, purpose: str) -> BaseLikelihood:
    if likelihood is None:
        raise InputError(
            f"{purpose} needs the maps: pass the likelihood to load(folder, likelihood)"
        )
    return likelihood


def components_in(
    run: RunData,
    likelihood: BaseLikelihood | None,
    mask: MapLike | None,
    rows: Any,
    names: Collection[str] | None = None,
) -> Iterator[ComponentInRegion]:
    for place, component in enumerate(run.record["components"]):
        if names is not None and component["name"] not in names:
            continue
        one, values = run.bin(component["bin"]), run.values[rows]
        extras = {name: values[:, column] for name, column in component["extra_columns"].items()}
        totals = Totals(*((component["totals"] or extras)[name] for name in Totals._fields))
        if mask is not None:
            likelihood = needed(likelihood, "another region")
            map_component = list(likelihood.assembly.components.values())[place]
            region = unmasked(map_component.fitted.sky, mask)
            function = graph.Function(map_component.totals(region))
            totals = Totals(*function.table(run.theta[rows], likelihood.threads).T)
            one = one | describe_region(map_component.fitted.sky, region)
        own = values[:, slice(*component["columns"])]
        law: SampledLaw | TabulatedLaw | None = None
        if component["is_tabulated"] and likelihood is None:
            law = TabulatedLaw(
                component["name"], run.law_tables[f"component_{place}"], extras["photons"]
            )
        elif component["is_tabulated"] and likelihood is not None:
            map_component = list(likelihood.assembly.components.values())[place]
            law = _law_in(
                likelihood, map_component, run.theta[rows], None if mask is None else region
            )
        elif component["kind"] == "sources":
            law = SampledLaw(stored_law(component), own[:, 1:])
        yield ComponentInRegion(
            component["name"],
            own[:, 0],
            law,
            # The share that escapes depends on the distances, and so on the region.
            None if mask is not None and map_component.parts.has_depth else extras.get("photons"),
            totals,
            one["mean_exposure"],
            one["photons"],
            one["solid_angle"],
        )


def _law_in(
    likelihood: BaseLikelihood, map_component: MapComponent, theta: Floats, region: Flags | None
) -> SampledLaw:
    """The columns are made anew, since another machine may have chosen other layers."""
    assembly = likelihood.assembly
    span = assembly.spans[map_component.map_name, map_component.name]
    columns = assembly.columns(theta, likelihood.threads)[:, span][:, 1:]
    law = map_component.law if region is None else map_component.law_over(region)
    if region is not None and isinstance(law, OverDistances):
        columns = np.column_stack(law.with_weights(list(columns.T), [np.ones(len(columns))]))
    return SampledLaw(law, columns)


def unmasked(sky: Sky, mask: MapLike) -> Flags:
    """The pixels that `mask` keeps, if the sky has data in all of them."""
    region = ~mask_on_geometry(mask, sky.geometry, "the region's mask")
    if not np.any(region):
        raise InputError("the region's mask leaves no pixel (True is masked)")
    check_not_negative(sky.counts, region, "the counts map")
    refuse_pixels(region & ~(sky.exposure > 0), sky.exposure, "the exposure map", "not positive")
    return region
