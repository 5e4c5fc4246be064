from collections.abc import Sequence
from typing import final

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Psf = tuple[Sequence[float], Sequence[float]]

__version__: str
MAX_COUNT: int

@final
class Kernel:
    def __new__(
        cls,
        counts: _Floats,
        components: tuple[int, Sequence[int]],
        psf: _Psf,
        exposure: tuple[_Floats, bool],
        instruction_set: str,
    ) -> Kernel: ...
    def set_template(self, which: int, template: _Floats) -> None: ...
    def log_like(self, parameters: _Floats, threads: int) -> float: ...
    def log_like_batch(self, rows: _Floats, threads: int) -> _Floats: ...
    def evaluate(
        self,
        parameters: _Floats,
        threads: int,
        *,
        gradient: bool = False,
        pixels: bool = False,
        templates: Sequence[_Floats] | None = None,
    ) -> tuple[float, _Floats, list[_Floats]]: ...
    def log_probabilities(
        self, parameters: Sequence[float], pixel: int, max_count: int
    ) -> _Floats: ...
    def count_histogram(
        self, parameters: Sequence[float], max_count: int, threads: int
    ) -> _Floats: ...
    def cumulative(
        self, parameters: Sequence[float], counts: Sequence[int], threads: int
    ) -> _Floats: ...

@final
class Gather:
    def __new__(cls, columns: Sequence[tuple[int | None, bool, float]]) -> Gather: ...
    def __call__(self, theta: _Floats) -> _Floats: ...

def log_source_table(parameters: Sequence[float], psf: _Psf, max_order: int) -> _Floats: ...
def available_cpus() -> int: ...
def instruction_sets() -> list[str]: ...
def peak_multiply_adds_per_second(instruction_set: str) -> float: ...
