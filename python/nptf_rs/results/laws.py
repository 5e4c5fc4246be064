"""A population's law at each of many draws."""

from dataclasses import dataclass

from .._values import Floats
from ..hardware import default_threads
from ..model import graph
from ..model.laws import BrokenPowerLaw, Law
from .record import Record


@dataclass(frozen=True)
class SampledLaw:
    law: Law
    columns: Floats
    """A row for each draw."""

    def integral(self, power: int, low: float, high: float) -> Floats:
        """∫ S^`power` B dS."""
        return graph.for_each_row(
            lambda row: self.law.integral(row, power, low, high), self.columns, default_threads()
        )[:, 0]

    def density(self, counts: Floats) -> Floats:
        """B, with a column for each of `counts`."""
        return graph.for_each_row(lambda row: self.law.density(row, counts), self.columns)


def sampled_law(component: Record, columns: Floats) -> SampledLaw:
    breaks = columns.shape[1] // 2
    return SampledLaw(BrokenPowerLaw([1.0] * (breaks + 1), [1.0] * breaks), columns)
