"""The broken power law (eq. 4 of the paper), whose integrals and x_m have closed forms."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...arguments.values import Floats, Integers
from ...errors import InputError
from .. import graph
from ..domain import check_range, is_wholly_above, report
from ..part import Slot, Values, listed
from .law import Draw, Numbers, flux_slot
from .limits import Limitable
from .quadrature import around


@dataclass(frozen=True, repr=False)
class BrokenPowerLaw(Limitable):
    """dN/dS ∝ S^-index in each segment. It is 1 at the highest break.

    Args:
        indices: From the brightest segment (above 1) to the faintest (below 2).
        breaks: From the highest to the lowest: one fewer than the indices.
        relative_breaks: Whether each break after the first is a fraction of the one before.
        units: Of the breaks: "counts" at the mean exposure of the unmasked pixels, "flux" in
            photons / cm² / s, or "erg" in erg / cm² / s.
    """

    indices: Sequence[Any]
    breaks: Sequence[Any]
    _: KW_ONLY
    relative_breaks: bool = False
    units: str = "counts"
    kind = "broken_power_law"

    def __post_init__(self) -> None:
        super().__post_init__()
        indices, breaks = listed(self.indices, "indices"), listed(self.breaks, "breaks")
        if not breaks or len(indices) != len(breaks) + 1:
            raise InputError(
                "a population needs at least one break, and one index more than breaks, "
                f"not {len(indices)} indices and {len(breaks)} breaks"
            )
        vars(self).update(indices=indices, breaks=breaks, kernel_breaks=len(breaks))

    def slots(self) -> Iterator[Slot]:
        for i, index in enumerate(self.indices, 1):
            yield Slot(f"index_{i}", index, f"n_{{{i}}}")
        for i, position in enumerate(self.breaks, 1):
            if self.relative_breaks and i > 1:
                yield Slot(f"break_ratio_{i}", position, rf"\lambda_{{{i}}}")
            else:
                yield flux_slot(f"break_{i}", position, self.units, f"b,{i}")

    def definition(self) -> dict[str, Any]:
        return {"relative_breaks": self.relative_breaks, "break_units": self.units}

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        indices, breaks = split(list(slots.values()))
        rule = f"the brightest index must be above {least_index:.3g}"
        if least_index > 1:
            rule = f"the total flux is finite only for a brightest index above {least_index:.3g}"
        check_range(indices[0], rule, least_index)
        if self.lowest is None:
            check_range(indices[-1], "the faintest index must be below 2", highest=2)
        for place, slot in enumerate(breaks):
            check_range(slot, "a break must be positive", 0)
            if self.relative_breaks and place > 0:
                check_range(slot, "a relative break cannot be above 1", highest=1, closed=True)
                continue
            for other in (other for other in breaks[:place] if other.name != slot.name):
                low, high = other.range
                report(
                    slot,
                    partly=slot.range[1] > low and other is breaks[place - 1],
                    wholly=is_wholly_above(slot, high, closed=low == high),
                    rule=f"breaks run from highest to lowest, so it cannot be above {other.name}",
                )

    def in_counts(self, values: Values, exposure: float) -> list[Any]:
        indices, breaks = split(super().in_counts(values, exposure))
        return [
            *indices,
            *(itertools.accumulate(breaks, operator.mul) if self.relative_breaks else breaks),
        ]

    def log_density(self, u: Any, own: Numbers) -> Any:
        indices, breaks = split(own)
        kinks = _kinks(breaks)
        height = u - indices[0] * np.maximum(u - kinks[0], 0.0)
        for index, high, low in zip(indices[1:], kinks, [*kinks[1:], -math.inf], strict=True):
            height = height - index * (graph.clip(u, low, high) - high)
        return height

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        return [around(kink) for kink in _kinks(split(own)[1])]

    # The breaks themselves move, so the columns need no factor.
    def columns(self, values: Values, exposure: float) -> list[Any]:
        return self.in_counts(values, exposure)

    def stretched(self, columns: Numbers, factor: Any) -> list[Any]:
        indices, breaks = split(columns)
        return [*indices, *(position * factor for position in breaks)]

    def nodes(
        self, columns: Numbers, edges: Floats, low: float, high: float, max_order: int = 0
    ) -> tuple[Any, Any]:
        return super().nodes([*columns, 1.0], edges, low, high, max_order)

    def density(self, columns: Numbers, counts: Floats) -> Any:
        return super().density([*columns, 1.0], counts)

    def integral(
        self, columns: Numbers, power: int, low: float = 0.0, high: float = math.inf
    ) -> Any:
        return sum(_segment_integrals(columns, power, low, high))

    def kernel_values(self, amplitude: Any, columns: Numbers, edges: Floats, max_order: int) -> Any:
        return graph.stack([amplitude, *columns])

    def sampler(self, columns: Numbers, power: int, low: float, high: float) -> tuple[float, Draw]:
        indices, breaks = map(np.array, split(columns))
        shares = _segments_function(len(columns), power, low, high)(np.array(columns, float))[0]
        edges = np.clip(np.concatenate([[np.inf], breaks, [0.0]]), low, high)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            segment = rng.choice(shares.size, count, p=shares / shares.sum())
            return _draws(power + 1 - indices, edges, segment, rng)

        return float(shares.sum()), draw


def split(values: Numbers) -> tuple[Numbers, Numbers]:
    """The indices and the breaks."""
    return values[: len(values) // 2 + 1], values[len(values) // 2 + 1 :]


def _kinks(breaks: Numbers) -> list[Any]:
    """ln of each break. From one that is out of order on, they are NaN."""
    kinks = [np.log(graph.positive(breaks[0]))]
    for higher, lower in itertools.pairwise(breaks):
        kinks.append(np.log(graph.positive(lower)) + 0.0 * graph.not_negative(higher - lower))
    return kinks


def _segment_integrals(columns: Numbers, power: int, low: float, high: float) -> Iterator[Any]:
    indices, breaks = split(columns)
    kinks = _kinks(breaks)
    first, last = (math.log(end) if end else -math.inf for end in (low, high))
    # ln B, extended from the segment in hand to S = 1.
    offset = indices[0] * kinks[0]
    for place, index in enumerate(indices):
        if place:
            offset = offset + (index - indices[place - 1]) * kinks[place - 1]
        rate = power + 1 - index
        top = np.minimum(kinks[place - 1], last) if place else last
        bottom = np.maximum(kinks[place], first) if place < len(kinks) else first
        if low == high:
            yield 0.0
        elif place == 0 and high == math.inf:
            yield np.exp(offset + rate * bottom) / np.absolute(np.minimum(rate, 0.0))
        elif place == len(kinks) and low == 0:
            yield np.exp(offset + rate * top) / np.absolute(np.maximum(rate, 0.0))
        else:
            # An empty range is put where the segment's own formula cannot overflow.
            start = np.minimum(bottom, kinks[place - 1]) if place else bottom
            yield graph.exponential_integral(rate, start, np.maximum(top - bottom, 0.0), offset)


@functools.lru_cache(32)
def _segments_function(columns: int, power: int, low: float, high: float) -> graph.Function:
    entries = graph.entries(graph.Node(), columns)
    return graph.Function([graph.stack(list(_segment_integrals(entries, power, low, high)))])


def _draws(rates: Floats, edges: Floats, segment: Integers, rng: np.random.Generator) -> Floats:
    """S in each `segment`, with density S^(rate - 1), measured from the likelier end."""
    decays, highs, lows = np.maximum(np.abs(rates), 1e-100), edges[:-1], edges[1:]
    spans, ends = np.expm1(-decays * np.log(highs / lows)), np.where(rates > 0, highs, lows)
    logs = np.log1p(rng.random(segment.size) * spans.take(segment))
    return ends.take(segment) * np.exp(logs / np.where(rates > 0, decays, -decays).take(segment))
