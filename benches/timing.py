"""Ratios of times. A shared machine changes speed, so both sides of a ratio are timed in turn."""

import statistics
import time
from collections.abc import Callable

Timer = Callable[[], float]


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def timer(action: Callable[[], object], repeats: int = 15) -> Timer:
    return lambda: statistics.median(seconds(action) for _ in range(repeats))


def ratio(top: Timer, bottom: Timer, rounds: int = 21) -> tuple[float, float, float]:
    """The median over rounds of the ratio, and of each side."""
    pairs = [(top(), bottom()) for _ in range(rounds)]
    tops, bottoms = zip(*pairs, strict=True)
    return (
        statistics.median(a / b for a, b in pairs),
        statistics.median(tops),
        statistics.median(bottoms),
    )


def quietest(top: Timer, bottom: Timer, rounds: int = 101) -> tuple[float, float, float]:
    """The same, from the fastest round of each side."""
    tops, bottoms = zip(*((top(), bottom()) for _ in range(rounds)), strict=True)
    return min(tops) / min(bottoms), min(tops), min(bottoms)


def show_time(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"
