"""A range of energies, and integrals over it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.units import ENERGY
from ..arguments.values import Floats, float_array
from ..errors import InputError

# Files hold energies in single precision.
ROUNDING = 1e-5
_NODES, _STEP = 3, 0.2


@dataclass(frozen=True)
class Band:
    low: float
    high: float

    @classmethod
    def of(cls, energies: Any) -> "Band":
        ends = float_array(energies, "energies", ENERGY)
        if ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf:
            raise InputError(
                f"energies must be two rising, positive numbers of GeV, not {energies}"
            )
        return cls(*ends.tolist())

    def check_within(self, low: float, high: float, words: str = "it covers") -> None:
        if self.low < low * (1 - ROUNDING) or self.high > high * (1 + ROUNDING):
            raise InputError(f"{words} {low:.6g} to {high:.6g} GeV, not all of {self}")

    def quadrature(self) -> tuple[Floats, Floats]:
        """Energies, and their weights in an integral over E."""
        span = np.log(self.high / self.low)
        pieces = int(np.ceil(span / _STEP))
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        energies = self.low * np.exp((np.arange(pieces)[:, None] + (nodes + 1) / 2) * span / pieces)
        return energies.ravel(), (energies * weights * span / pieces / 2).ravel()

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g} GeV"


@dataclass(frozen=True, eq=False)
class Planes:
    """Values at rising energies, with a power law between each two that goes on past the ends."""

    energies: Floats
    values: Any
    """One array, or one number, for each energy."""

    @staticmethod
    def needed(energies: Floats, band: Band, reach: tuple[float, float] | None = None) -> list[int]:
        """The places of those that span the band, from the lowest up. If they are the centers of
        bands, they `reach` to the outer edges."""
        order = np.argsort(energies)
        rising = energies[order]
        if not (np.all(rising > 0) and np.all(np.diff(rising) > 0) and np.isfinite(rising).all()):
            raise InputError("its energies must be positive and all different")
        band.check_within(*(reach or (rising[0], rising[-1])))
        first = int(np.searchsorted(rising, band.low * (1 + ROUNDING))) - 1
        first = max(min(first, rising.size - 2), 0)
        last = int(np.searchsorted(rising, band.high * (1 - ROUNDING)))
        return order[first : max(last, first + 1) + 1].tolist()

    def at(self, energy: float) -> Any:
        if self.energies.size == 1:
            return self.values[0]
        above = int(np.clip(np.searchsorted(self.energies, energy), 1, self.energies.size - 1))
        low, high = self.energies[above - 1 : above + 1]
        along = np.log(energy / low) / np.log(high / low)
        first, second = self.values[above - 1], self.values[above]
        with np.errstate(all="ignore"):
            # No power law reaches zero.
            straight = first + np.clip(along, 0, 1) * (second - first)
            return np.where((first > 0) & (second > 0), first * (second / first) ** along, straight)
