"""The kernels of a map's PSF zones, behind the interface of one."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import _core
from ..arguments.values import Floats, Integers
from ..model import graph


class ZonedKernel:
    """Each of `parts` is a kernel, and the places of its pixels among the unmasked ones."""

    def __init__(self, parts: Sequence[tuple[_core.Kernel, Integers]]) -> None:
        self.parts = parts
        self._unsorted = np.argsort(np.concatenate([places for _, places in parts]))

    def set_template(self, which: int, template: Floats) -> None:
        for kernel, places in self.parts:
            kernel.set_template(which, template[places])

    def with_counts(self, counts: Floats) -> "ZonedKernel":
        return ZonedKernel([(kernel.with_counts(counts[own]), own) for kernel, own in self.parts])

    def order(self) -> Integers:
        return np.concatenate([places[kernel.order()] for kernel, places in self.parts])

    def factors(self, parameters: Any, maps: list[Any]) -> Iterator[tuple[Any, Any, list[Any]]]:
        """One for each zone, from maps that are in `order`."""
        start = 0
        for kernel, places in self.parts:
            yield kernel, parameters, [graph.section(m, start, start + places.size) for m in maps]
            start += places.size

    def pixel_log_like(self, parameters: Floats, threads: int) -> Floats:
        logs = [kernel.pixel_log_like(parameters, threads) for kernel, _ in self.parts]
        return np.concatenate(logs)[self._unsorted]

    def log_probabilities(self, parameters: Floats, pixel: int, max_count: int) -> Floats:
        kernel, places = next(part for part in self.parts if pixel in part[1])
        return kernel.log_probabilities(parameters, int(np.searchsorted(places, pixel)), max_count)

    def count_histogram(self, parameters: Floats, max_count: int, threads: int) -> Floats:
        rows = [kernel.count_histogram(parameters, max_count, threads) for kernel, _ in self.parts]
        return np.sum(rows, axis=0)

    def cumulative(self, parameters: Floats, counts: Sequence[int], threads: int) -> Floats:
        pairs = [
            kernel.cumulative(parameters, np.array(counts)[places].tolist(), threads).reshape(-1, 2)
            for kernel, places in self.parts
        ]
        return np.concatenate(pairs)[self._unsorted].ravel()


Kernel = _core.Kernel | ZonedKernel
