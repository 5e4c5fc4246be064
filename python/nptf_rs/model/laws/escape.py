"""The share of sources at each flux that escape a catalog, and so are left when it is masked."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...arguments.values import number
from ...errors import InputError
from .. import graph
from ..domain import check_range
from ..part import Slot, listed
from .custom import Custom
from .law import FluxPart, Law, Numbers, flux_slot, rising_fluxes
from .quadrature import around

_LOGISTIC_EDGES = np.array([1.5, 3.5, 7, 12, 19, 27, 35, 43, 51, 59])


class Escape(FluxPart):
    def log_share(self, u: Any, own: Numbers) -> Any:
        raise NotImplementedError

    def steepening(self) -> float:
        """The least that it adds to a law's brightest index."""
        return 0.0

    def check(self, slots: Mapping[str, Slot]) -> None:
        pass


@dataclass(frozen=True)
class Threshold(Escape):
    """The share is 1 / (1 + exp(log10(S / `threshold`) / `width`)), with `width` in decades.

    The parameters are `threshold` and `threshold_width`.

    Args:
        threshold: A number or a prior, in `units`. Half of the sources there are detected.
        width: A number or a prior, in decades.
        units: Of the threshold: "counts" at the mean exposure of the unmasked pixels, "flux" in
            photons / cm² / s, or "erg" in erg / cm² / s.
    """

    threshold: Any
    width: Any = 0.1
    _: KW_ONLY
    units: str = "counts"
    kind = "threshold"

    def slots(self) -> Iterator[Slot]:
        yield flux_slot("threshold", self.threshold, self.units, "t")
        yield Slot("threshold_width", self.width, r"\sigma_t", "dex")

    def check(self, slots: Mapping[str, Slot]) -> None:
        check_range(slots["threshold"], "a threshold must be positive", 0)
        check_range(slots["threshold_width"], "a threshold's width must be positive", 0)

    def steepening(self) -> float:
        return 1 / (math.log(10) * list(self.slots())[1].range[1])

    def log_share(self, u: Any, own: Numbers) -> Any:
        center, scale = self._in_e_folds(*own)
        return -np.logaddexp(0.0, (u - center) / scale)

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        center, scale = self._in_e_folds(*own)
        return [
            around(center),
            center + scale * np.concatenate([_LOGISTIC_EDGES, -_LOGISTIC_EDGES]),
        ]

    @staticmethod
    def _in_e_folds(threshold: Any, width: Any) -> tuple[Any, Any]:
        return np.log(graph.positive(threshold)), math.log(10) * graph.positive(width)


@dataclass(frozen=True)
class EscapeTable(Escape):
    """`shares` at rising `fluxes`: linear in ln S between them, and constant beyond them.

    Args:
        fluxes: In `units`.
        shares: From 0 to 1. Each is 1 less the detection efficiency.
        units: Of the fluxes: "counts" at the mean exposure of the unmasked pixels, "flux" in
            photons / cm² / s, or "erg" in erg / cm² / s.
    """

    fluxes: Sequence[float]
    shares: Sequence[float]
    _: KW_ONLY
    units: str = "counts"
    kind = "table"

    def __post_init__(self) -> None:
        super().__post_init__()
        fluxes = rising_fluxes(listed(self.fluxes, "fluxes"), self.units)
        shares = tuple(number(share, "a share") for share in listed(self.shares, "shares"))
        if (
            len(shares) != len(fluxes)
            or not 0 <= min(shares) <= max(shares) <= 1
            or not any(shares)
        ):
            raise InputError(
                f"an escape table needs a share from 0 to 1 for each of its {len(fluxes)} fluxes, "
                f"not all zero, but it has {list(shares)}"
            )
        vars(self).update(fluxes=fluxes, shares=shares)

    def slots(self) -> Iterator[Slot]:
        for i, flux in enumerate(self.fluxes, 1):
            yield flux_slot(f"escape_flux_{i}", flux, self.units, str(i))

    def steepening(self) -> float:
        return 0.0 if self.shares[-1] else math.inf

    def log_share(self, u: Any, own: Numbers) -> Any:
        # From the bright end, so that a last share of zero is exactly zero.
        share = self.shares[-1]
        for (start, first), (end, last) in itertools.pairwise(
            zip(map(np.log, own), self.shares, strict=True)
        ):
            share = share + (first - last) / (end - start) * (end - graph.clip(u, start, end))
        return np.log(np.maximum(share, 0.0))

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        beside = np.convolve(self.shares, [1, 1, 1])[1:-1]
        return [
            around(np.log(flux)) if share < 0.05 * near else np.log(flux)
            for flux, share, near in zip(own, self.shares, beside, strict=True)
        ]


@dataclass(frozen=True, eq=False, repr=False)
class EscapeFunction(Escape):
    """What a bare function of the counts stands for."""

    function: Custom
    kind = "custom"

    def steepening(self) -> float:
        return math.inf

    def log_share(self, u: Any, own: Numbers) -> Any:
        return self.function.log_density(u, own) - u

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        return self.function.landmarks(own, max_order)


def as_escape(given: Any) -> Escape:
    if isinstance(given, Escape):
        return given
    if not callable(given):
        raise InputError(
            "escape must be laws.Threshold, laws.EscapeTable or a function of the counts, "
            f"not {given!r:.60}"
        )
    with np.errstate(all="ignore"):
        shares = np.exp(Custom(given).log_density(u := np.linspace(-10, 15, 251), []) - u)
    if shares.max() > 1 + 1e-9:
        raise InputError(
            f"a share that escapes cannot be above 1, but it reaches {shares.max():.4g}"
        )
    return EscapeFunction(Custom(given))


@dataclass(frozen=True, eq=False, repr=False)
class Escaping(Law):
    """The sources of `law` that are left."""

    law: Law
    escape: Escape
    kind = "escaping"

    def slots(self) -> Iterator[Slot]:
        return itertools.chain(self.law.slots(), self.escape.slots())

    def _split(self, own: Numbers) -> tuple[Numbers, Numbers]:
        count = len(list(self.law.slots()))
        return own[:count], own[count:]

    def check(self, slots: Mapping[str, Slot], least_index: float) -> None:
        for_law, for_escape = map(dict, self._split(list(slots.items())))
        self.escape.check(for_escape)
        self.law.check(for_law, least_index - self.escape.steepening())

    def in_counts(self, values: Mapping[str, Any], exposure: float) -> list[Any]:
        return self.law.in_counts(values, exposure) + self.escape.in_counts(values, exposure)

    def log_density(self, u: Any, own: Numbers) -> Any:
        for_law, for_escape = self._split(own)
        return self.law.log_density(u, for_law) + self.escape.log_share(u, for_escape)

    def measure(self, own: Numbers, edges: Any, limits: Numbers, max_order: int) -> tuple[Any, Any]:
        for_law, for_escape = self._split(own)
        edges = graph.stack([*self.escape.landmarks(for_escape, max_order), edges])
        u, log_numbers = self.law.measure(for_law, edges, limits, max_order)
        return u, log_numbers + self.escape.log_share(u, for_escape)
