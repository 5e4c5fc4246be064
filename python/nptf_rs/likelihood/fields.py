"""Choosing the nodes of each field in a fit, from its priors and its pixels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arguments.messages import warn
from ..arguments.values import Floats, digest
from ..errors import InputError
from ..model.components import Role
from ..model.fields import Basis, Coefficients, Field
from ..model.fields.basis import positions
from ..model.fields.nodes import Region
from ..model.part import Slot
from ..model.priors import Prior, plain_value
from ..model.shapes.cache import recall
from .fitted_map import FittedMap

MAX_PIXELS = 1_000_000
MAX_NODES, MAX_NODES_IN_ALL = 3000, 6000
# Up to so many are spent on the roughest field that the priors allow, however unlikely it is.
_CHEAP_NODES = 1500
# A length below this many spacings is not resolved.
_RESOLVED = 0.75

Key = tuple[str, str]


@dataclass(frozen=True)
class Plan:
    """A field before it has nodes."""

    name: str
    owner: str
    """The component that has it, or that and the part of its mixture."""
    amplitude: Slot
    length: Slot
    holders: list[Key]
    """The maps and components that have it."""

    def region(
        self, maps: Mapping[str, FittedMap], information: list[Floats] | None = None
    ) -> Region:
        """`information` has a map for each holder. By default its component gives every photon."""
        fitted = [maps[map_name] for map_name, _ in self.holders]
        if (most := max(one.sky.n_pixels for one in fitted)) > MAX_PIXELS:
            raise InputError(
                f"the field {self.name} is on {most:,} pixels, and the limit is {MAX_PIXELS:,}: "
                "mask some, or use larger pixels"
            )
        if information is None:
            information = []
            for one, (_, name) in zip(fitted, self.holders, strict=True):
                template = np.abs(one.fixed_template(name))
                information.append(
                    template * one.sky.counts[one.kept].sum() / (template.sum() or 1)
                )
        points = [positions(one.sky.geometry, np.flatnonzero(one.kept)) for one in fitted]
        distinct, places = np.unique(np.concatenate(points), axis=0, return_inverse=True)
        area = min(np.degrees(one.sky.geometry.side) ** 2 for one in fitted)
        totals = np.bincount(places.ravel(), np.concatenate(information))
        return Region(distinct, totals.astype(np.float64), area)


def plans(slots: Mapping[Key, Mapping[Role, Slot]]) -> list[Plan]:
    found: dict[str, Plan] = {}
    for key, own in slots.items():
        for slot, amplitude, length in field_slots(own):
            (role,) = (name for (_, name), each in own.items() if each is slot)
            owner = f"{key[1]}.{role}".rpartition(".")[0]
            plan = found.setdefault(slot.name, Plan(slot.name, owner, amplitude, length, []))
            if (plan.amplitude.name, plan.length.name) != (amplitude.name, length.name):
                raise InputError(f"{slot.name} is one field, so it needs one amplitude and length")
            plan.holders.append(key)
    return list(found.values())


def field_slots(slots: Mapping[Role, Slot]) -> Iterator[tuple[Slot, Slot, Slot]]:
    """Of each field in a component: its own, its amplitude's and its length's."""
    for (part, name), slot in slots.items():
        if isinstance(slot.value, Coefficients):
            start, _, end = name.rpartition("field")
            yield slot, slots[part, f"{start}amplitude{end}"], slots[part, f"{start}length{end}"]


def _quantiles(slot: Slot) -> Floats:
    """A low value, the median and a high value."""
    prior = plain_value(slot.value)
    if not isinstance(prior, Prior):
        return np.full(3, prior)
    values = prior.transform(np.array([0.001, 0.5, 0.999]))
    return np.maximum(10**values if prior.is_log else values, 1e-30)


def _count(plan: Plan, region: Region, most: int) -> int:
    (_, amplitude, strongest), (shortest, length, longest) = map(
        _quantiles, (plan.amplitude, plan.length)
    )
    pixels = len(region.points)
    if pixels > most and longest < _RESOLVED * region.spacing(most):
        raise InputError(
            f"the field {plan.name} is too large: the limit of {most:,} coefficients gives nodes "
            f"{region.spacing(most):.2g}° apart, but its length is at most {longest:.2g}°. Fit a "
            "smaller region, or allow a longer length"
        )
    most = min(most, pixels)
    cheap = min(most, _CHEAP_NODES)
    # A sky without counts is one to simulate, and might be of any brightness.
    finest = shortest / (4 if region.information.any() else 12)
    counts = [
        min(region.count_for_spacing(finest), cheap),
        region.count_for(strongest, shortest, cheap),
        region.count_for(amplitude, length, most),
    ]
    resolving = [region.count_for_spacing(each / _RESOLVED) for each in (shortest, length)]
    return max(*counts, next((count for count in resolving if count <= most), most))


def chosen_fields(
    planned: list[Plan], maps: Mapping[str, FittedMap], sizes: Mapping[str, int], start: int
) -> list[Field]:
    """Their coefficients follow `start` other entries of θ. Any `sizes` are taken as given."""
    fields = []
    for plan in planned:
        region = plan.region(maps)
        most = min(MAX_NODES, MAX_NODES_IN_ALL // len(planned))
        count = sizes.get(plan.name) or _count(plan, region, most)
        spacing, (low, high) = region.spacing(count), plan.length.range
        kriging_length = high if low == high else max(_quantiles(plan.length)[1], 4 * spacing)
        lengths = min(max(low, spacing / 20), high), high
        basis = _basis(plan.region(maps, _shapes(plan, maps)), count, lengths, kriging_length)
        names = plan.name, plan.amplitude.name, plan.length.name
        fields.append(Field(*names, basis, slice(start, start + count), spacing))
        start += count
    return fields


def _shapes(plan: Plan, maps: Mapping[str, FittedMap]) -> list[Floats]:
    """The nodes' places do not depend on the counts, so that only their number need be stored."""
    templates = (np.abs(maps[map_name].fixed_template(name)) for map_name, name in plan.holders)
    return [template / (template.sum() or 1) for template in templates]


def _basis(region: Region, count: int, lengths: tuple[float, float], kriging: float) -> Basis:
    key = digest(region.points, region.information), count, lengths, kriging
    return recall(key, count, lambda: Basis(region.nodes(count), lengths, kriging))


def warn_of_short_lengths(planned: list[Plan], fields: Sequence[Field]) -> None:
    for plan, field in zip(planned, fields, strict=True):
        if (shortest := _quantiles(plan.length)[0]) < (least := _RESOLVED * field.spacing):
            warn(
                f"the field {field.name} cannot resolve a length of {shortest:.2g}°, since it has "
                f"{field.describe()}. Start the prior of {field.length} at "
                f"{math.ceil(least * 1e3) / 1e3:.3g}° or more"
            )
