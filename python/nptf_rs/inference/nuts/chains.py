"""Chains of the No-U-Turn sampler, side by side on threads and on MPI ranks.

A chain stays on its rank, and its draws depend only on its seed. So neither the number of threads
nor that of ranks changes a result.
"""

import collections
import contextlib
import threading
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import _core
from ...arguments.values import Floats
from ..surface import GradientSurface
from ..team import Team

LOG_DENSITY, IS_DIVERGENT, CALLS, STEP_SIZE = range(-4, 0)
"""The columns of a draw that follow its position."""

# Threads take turns at the chains after this many draws, so that they finish together.
_TURN = 2


@dataclass
class _Station:
    """What a rank keeps between orders."""

    surface: GradientSurface
    chains: list[_core.Chain] = field(default_factory=list)


_stations: "weakref.WeakKeyDictionary[Team, _Station]" = weakref.WeakKeyDictionary()


def _station(team: Team) -> _Station:
    if team not in _stations:
        target: Any = team.target
        _stations[team] = _Station(GradientSurface(target))
    return _stations[team]


def gradient_surface(team: Team) -> GradientSurface:
    return _station(team).surface


class Chains:
    """For the leader to use. `options` are a chain's: its tuning draws, acceptance and depth."""

    def __init__(
        self, team: Team, starts: Floats, seeds: Sequence[int], options: tuple[Any, ...]
    ) -> None:
        self.team, self.count = team, len(starts)
        ranks = (slice(rank, None, team.size) for rank in range(team.size))
        team.map(_start, [(starts[own], seeds[own], options) for own in ranks])

    def advance(self, draws: int) -> Floats:
        """The next draws, by chain."""
        size = self.team.size
        results = self.team.map(_advance, [(draws,)] * size)
        return np.array([results[chain % size][chain // size] for chain in range(self.count)])


def _start(team: Team, starts: Floats, seeds: Sequence[int], options: tuple[Any, ...]) -> None:
    station = _station(team)
    station.chains = [
        _core.Chain(station.surface.fit, start.tolist(), seed, *options)
        for start, seed in zip(starts, seeds, strict=True)
    ]


def _advance(team: Team, draws: int) -> list[Floats]:
    station = _station(team)
    if not station.chains:
        return []
    workers = min(station.surface.threads, len(station.chains))
    rows: list[list[Floats]] = [[] for _ in station.chains]
    waiting = collections.deque((which, draws) for which in range(len(rows)))

    def work(stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                which, left = waiting.popleft()
            except IndexError:
                return
            count = min(left, _TURN)
            rows[which].append(
                station.chains[which].advance(count, station.surface.threads // workers)
            )
            if left > count:
                waiting.append((which, left - count))

    # The main thread only waits, and so is free to notice a signal.
    with ThreadPoolExecutor(workers) as pool, _set_at_exit() as stop:
        for worker in [pool.submit(work, stop) for _ in range(workers)]:
            worker.result()
    return [np.concatenate(own) for own in rows]


@contextlib.contextmanager
def _set_at_exit() -> Iterator[threading.Event]:
    event = threading.Event()
    try:
        yield event
    finally:
        event.set()
