"""Checking priors against the domain in which the model has a meaning."""

import math

from ..errors import InputError, warn
from .components import Model, PointSources, Poissonian, PowerLawSpectrum, Slot
from .norms import ExpectedCounts, SharedFlux, TotalFlux
from .priors import value_range


def check_domain(model: Model) -> None:
    """Warns of a prior that reaches outside the domain, and refuses one that lies outside it."""
    splits: dict[str, list[type]] = {}
    for name, component in model.items():
        slots = component._slots(name)
        if isinstance(component.norm, SharedFlux):
            splits.setdefault(component.norm.name, []).append(type(component))
        if isinstance(component, PointSources):
            _check_population(component, slots)
    for name, kinds in splits.items():
        if len(kinds) != 2 or set(kinds) != {Poissonian, PointSources}:
            raise InputError(
                f"the shared flux {name!r} must go to one smooth component and one population"
            )


def _check_population(population: PointSources, slots: dict[str, Slot]) -> None:
    _check_range(slots["norm"], 0, math.inf, "a population's norm cannot be negative", closed=True)
    if isinstance(population.norm, TotalFlux | ExpectedCounts | SharedFlux):
        rule = "the total flux is finite only for a brightest index above 2"
        _check_range(slots["index_1"], 2, math.inf, rule)
    else:
        _check_range(slots["index_1"], 1, math.inf, "the brightest index must be above 1")
    faintest = slots[f"index_{len(population.indices)}"]
    _check_range(faintest, -math.inf, 2, "the faintest index must be below 2")
    if "source_fraction" in slots:
        _check_range(slots["source_fraction"], 0, 1, "a fraction lies between 0 and 1", closed=True)
    if "spectrum" in slots and not isinstance(population.spectrum, PowerLawSpectrum):
        _check_range(slots["spectrum"], 0, math.inf, "a population's spectrum must be positive")

    breaks = [slots[f"break_{i + 1}"] for i in range(len(population.breaks))]
    for place, slot in enumerate(breaks):
        _check_range(slot, 0, math.inf, "a break must be positive")
        if population.relative_breaks and place > 0:
            _check_range(slot, -math.inf, 1, "a relative break cannot be above 1", closed=True)
        elif place > 0:
            higher = [other for other in breaks[:place] if other.name != slot.name]
            for other in higher:
                report(
                    slot,
                    partly=value_range(slot.value)[1] > value_range(other.value)[0]
                    and other is breaks[place - 1],
                    wholly=_is_wholly_above(
                        slot, value_range(other.value)[1], closed=_is_fixed(other)
                    ),
                    rule=f"breaks run from highest to lowest, so it cannot be above {other.name}",
                )


def _is_fixed(slot: Slot) -> bool:
    return len(set(value_range(slot.value))) == 1


def _is_wholly_above(slot: Slot, limit: float, closed: bool) -> bool:
    low = value_range(slot.value)[0]
    return low > limit if closed and _is_fixed(slot) else low >= limit


def _check_range(
    slot: Slot, lowest: float, highest: float, rule: str, closed: bool = False
) -> None:
    low, high = value_range(slot.value)
    below = high < lowest if closed and low == high else high <= lowest
    wholly = below or _is_wholly_above(slot, highest, closed)
    report(slot, partly=low < lowest or high > highest, wholly=wholly, rule=rule)


def report(slot: Slot, *, partly: bool, wholly: bool, rule: str) -> None:
    if wholly:
        raise InputError(f"{slot.name} = {slot.value} lies outside the model's domain: {rule}")
    if partly:
        warn(
            f"the prior of {slot.name}, {slot.value}, reaches outside the model's domain: {rule}. "
            "There ln L is -inf, and that part of the prior still counts in the evidence."
        )
