"""Checking priors against the domain in which the model has a meaning."""

import math

from ..arguments.messages import warn
from ..errors import InputError
from .part import Slot


def check_range(
    slot: Slot,
    rule: str,
    lowest: float = -math.inf,
    highest: float = math.inf,
    *,
    closed: bool = False,
) -> None:
    """Warns of a prior that reaches outside a range, and refuses one that lies outside it."""
    low, high = slot.range
    below = high < lowest if closed and low == high else high <= lowest
    wholly = below or is_wholly_above(slot, highest, closed)
    report(slot, partly=low < lowest or high > highest, wholly=wholly, rule=rule)


def is_wholly_above(slot: Slot, limit: float, closed: bool) -> bool:
    low, high = slot.range
    return low > limit if closed and low == high else low >= limit


def report(slot: Slot, *, partly: bool, wholly: bool, rule: str) -> None:
    if wholly:
        raise InputError(f"{slot.name} = {slot.value} lies outside the model's domain: {rule}")
    if partly:
        warn(
            f"the prior of {slot.name}, {slot.value}, reaches outside the model's domain: {rule}. "
            "There ln L is -inf, and that part of the prior still counts in the evidence."
        )
