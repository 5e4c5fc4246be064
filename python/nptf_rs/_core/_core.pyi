from collections.abc import Sequence
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Psf = tuple[Sequence[float], Sequence[float]]

__version__: str
MAX_COUNT: int
MAX_ORDER: int
MAX_BAND_COUNTS: list[int]

@final
class Kernel:
    def __new__(
        cls,
        counts: _Floats,
        components: tuple[int, Sequence[int | None]],
        psf: _Psf,
        exposure: tuple[_Floats, float],
        instruction_set: str,
    ) -> Kernel: ...
    def set_template(self, which: int, template: _Floats) -> None: ...
    def with_counts(self, counts: _Floats) -> Kernel: ...
    def order(self) -> NDArray[np.int64]: ...
    def log_like(self, parameters: _Floats, threads: int) -> float: ...
    def pixel_log_like(self, parameters: _Floats, threads: int) -> _Floats: ...
    def log_probabilities(self, parameters: _Floats, pixel: int, max_count: int) -> _Floats: ...
    def count_histogram(self, parameters: _Floats, max_count: int, threads: int) -> _Floats: ...
    def cumulative(self, parameters: _Floats, counts: Sequence[int], threads: int) -> _Floats: ...

@final
class BandKernel:
    def __new__(
        cls,
        counts: Sequence[_Floats],
        spectra: Sequence[tuple[Sequence[int | None], _Psf]],
        exposure: tuple[Sequence[_Floats], float],
        instruction_set: str,
    ) -> BandKernel: ...
    def order(self) -> NDArray[np.int64]: ...

@final
class Graph:
    def __new__(
        cls, steps: Sequence[tuple[str, Any, list[int]]], instruction_set: str
    ) -> Graph: ...
    def values(self, input: _Floats, steps: Sequence[int]) -> list[_Floats]: ...
    def table(self, rows: _Floats, steps: Sequence[int], threads: int) -> _Floats: ...
    def pull_back(self, input: _Floats, step: int, seed: Sequence[float]) -> _Floats: ...

@final
class Fit:
    def __new__(
        cls,
        graph: Graph,
        factors: Sequence[tuple[Kernel | BandKernel, int, list[int]]],
        addends: Sequence[int],
    ) -> Fit: ...
    def with_kernels(self, kernels: Sequence[Kernel | BandKernel]) -> Fit: ...
    def value(self, theta: _Floats, threads: int) -> float: ...
    def values(self, rows: _Floats, threads: int) -> _Floats: ...
    def gradients(self, rows: _Floats, threads: int) -> _Floats: ...
    def value_and_pixels(self, theta: _Floats, threads: int) -> tuple[float, _Floats]: ...
    def value_and_gradient(self, theta: _Floats, threads: int) -> tuple[float, _Floats]: ...

@final
class Process:
    def __new__(
        cls,
        graph: Graph,
        scenes: Sequence[Any],
        rest: int,
        trial: tuple[_Floats, Sequence[float]],
        threads: int,
    ) -> Process: ...
    def advance(
        self,
        state: tuple[_Floats, _Floats],
        steps: tuple[Sequence[Any], _Floats, float, Sequence[Any]],
        effort: Sequence[float],
        lengths: Sequence[int],
        seed: int,
    ) -> tuple[list[_Floats], list[_Floats], list[float]]: ...
    def gradients(self, sources: _Floats, points: _Floats) -> _Floats: ...
    def render(
        self, band: Sequence[int], sources: _Floats, counts: _Floats, width: float = 0.0
    ) -> _Floats: ...

def chain_draws(
    fit: Fit,
    start: _Floats,
    count: int,
    seed: int,
    steps: tuple[float, int, float, int],
    threads: int,
) -> _Floats: ...
def log_source_table(
    breaks: int | None, parameters: Sequence[float], psf: _Psf, max_order: int
) -> _Floats: ...
def available_cpus() -> int: ...
def instruction_sets() -> list[str]: ...
def peak_multiply_adds_per_second(instruction_set: str) -> float: ...
