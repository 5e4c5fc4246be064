"""Each component's templates, summed over the fitted region or another one."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from .._values import Flags, check_not_negative, refuse_pixels
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..model.mapping import Totals
from ..sky import Sky
from ..sky.maps import MapLike, mask_on_geometry
from .record import Record, describe_region


@dataclass(frozen=True)
class ComponentInRegion:
    name: str
    columns: slice
    totals: Totals
    exposure: float
    """At which its breaks are in counts."""
    photons: float
    solid_angle: float


def needed(likelihood: BaseLikelihood | None, purpose: str) -> BaseLikelihood:
    if likelihood is None:
        raise InputError(
            f"{purpose} needs the maps: pass the likelihood to load(folder, likelihood)"
        )
    return likelihood


def components_in(
    record: Record,
    likelihood: BaseLikelihood | None,
    mask: MapLike | None,
    names: Collection[str] | None = None,
) -> Iterator[ComponentInRegion]:
    bins = {one["name"]: one for one in record["bins"]}
    for place, component in enumerate(record["components"]):
        if names is not None and component["name"] not in names:
            continue
        one, totals = bins[component["bin"]], Totals(**component["totals"])
        if mask is not None:
            likelihood = needed(likelihood, "another region")
            bin_name, name = list(likelihood._placements)[place]
            region = unmasked(likelihood._bins[bin_name].sky, mask)
            totals = likelihood._bins[bin_name].totals(name, region)
            one = one | describe_region(likelihood, bin_name, region)
        columns = slice(*component["columns"])
        yield ComponentInRegion(
            component["name"],
            columns,
            totals,
            one["mean_exposure"],
            one["photons"],
            one["solid_angle"],
        )


def unmasked(sky: Sky, mask: MapLike) -> Flags:
    """The pixels that `mask` keeps, if the sky has data in all of them."""
    region = ~mask_on_geometry(mask, sky._geometry, "the region's mask")
    if not np.any(region):
        raise InputError("the region's mask leaves no pixel (True is masked)")
    check_not_negative(sky.counts, region, "the counts map")
    refuse_pixels(region & ~(sky.exposure > 0), sky.exposure, "the exposure map", "not positive")
    return region
