"""A law that ends at a lowest or a highest value."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import graph
from ..domain import check_range, is_wholly_above, report
from ..part import Slot, Values
from .law import Law, Numbers, counted, flux_slot
from .quadrature import FARTHEST, around

_ENDS = ("lowest", "highest")


@dataclass(frozen=True, kw_only=True, repr=False)
class Limitable(Law):
    """It has no sources below `lowest` or above `highest`, which are in its `units`."""

    lowest: Any = None
    highest: Any = None

    def arguments(self) -> dict[str, Any]:
        given = super().arguments()
        ends = {name: given.pop(name) for name in _ENDS}
        return given | {name: end for name, end in ends.items() if end is not None}

    def whole(self) -> Law:
        return self if self.lowest is None and self.highest is None else Limited(self)


@dataclass(frozen=True, eq=False, repr=False)
class Limited(Law):
    law: Any
    kind = "limited"

    def _ends(self) -> list[Slot]:
        given = zip(_ENDS, (self.law.lowest, self.law.highest), ("min", "max"), strict=True)
        return [
            flux_slot(name, end, self.law.units, rf"\mathrm{{{mark}}}")
            for name, end, mark in given
            if end is not None
        ]

    def slots(self) -> Iterator[Slot]:
        return itertools.chain(self.law.slots(), self._ends())

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        own = {name: slot for name, slot in slots.items() if name not in _ENDS}
        self.law.check(own, -math.inf if "highest" in slots else least_index)
        for name in slots.keys() - own.keys():
            check_range(slots[name], f"a law's {name} value must be positive", 0)
        if len(slots) - len(own) == len(_ENDS):
            lowest, (low, high) = slots["lowest"], slots["highest"].range
            wholly = is_wholly_above(lowest, high, closed=False)
            rule = f"it must be below {slots['highest'].name}"
            report(lowest, partly=lowest.range[1] > low, wholly=wholly, rule=rule)

    def in_counts(self, values: Values, exposure: float) -> list[Any]:
        ends = [counted(slot, values, exposure) for slot in self._ends()]
        return self.law.in_counts(values, exposure) + ends

    def _split(self, own: Numbers) -> tuple[Numbers, Any, Any]:
        """The inner law's values, and ln of the two ends."""
        count = len(own) - len(ends := self._ends())
        logs = {s.name: np.log(graph.positive(v)) for s, v in zip(ends, own[count:], strict=True)}
        low, high = logs.get("lowest", -FARTHEST), logs.get("highest", FARTHEST)
        return own[:count], low, high + 0.0 * graph.positive(high - low)

    def log_density(self, u: Any, own: Numbers) -> Any:
        inner, low, high = self._split(own)
        outside = graph.infinite_unless(0.0, np.minimum(u - low, high - u))
        return self.law.log_density(graph.clip(u, low, high), inner) - outside

    def measure(self, own: Numbers, edges: Any, limits: Numbers, max_order: int) -> tuple[Any, Any]:
        inner, low, high = self._split(own)
        edges = graph.stack([around(low), around(high), edges])
        limits = [graph.clip(limit, low, high) for limit in limits]
        return self.law.measure(inner, edges, limits, max_order)
