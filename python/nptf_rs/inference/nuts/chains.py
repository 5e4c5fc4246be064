"""Chains of the No-U-Turn sampler, side by side on threads and on MPI ranks.

A chain's draws depend only on its position, its tuning and its seed. So neither the number of
threads nor that of ranks changes a result.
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
from ...model import graph
from ..fields.whitening import Whitening
from ..surface import GradientSurface
from ..team import Team
from .warp import Warp

LOG_DENSITY, ENERGY, ACCEPTANCE, IS_DIVERGENT, CALLS = range(-5, 0)
"""The columns of a draw that follow its position."""

# Threads take turns at the chains after this many draws, so that they finish together.
_TURN = 5
# A step is halved, up to so many times, where it would change the energy by more than this.
_MAX_ERROR, _MAX_HALVINGS = 2.0, 5


@dataclass
class _Station:
    """What a rank keeps between orders."""

    surface: GradientSurface
    fits: list[_core.Fit] = field(default_factory=list)
    """The density in each warp's coordinates."""


_stations: "weakref.WeakKeyDictionary[Team, _Station]" = weakref.WeakKeyDictionary()


def _station(team: Team) -> _Station:
    if team not in _stations:
        _whiten(team, None)
    return _stations[team]


def gradient_surface(team: Team) -> GradientSurface:
    return _station(team).surface


def use_whitening(team: Team, whitening: Whitening) -> None:
    """From here on, on every rank."""
    team.map(_whiten, [(whitening,)] * team.size)


def _whiten(team: Team, whitening: Whitening | None) -> None:
    target: Any = team.target
    _stations[team] = _Station(GradientSurface(target, whitening))


def warped_fit(surface: GradientSurface, warp: Warp) -> _core.Fit:
    x = graph.Node()
    with np.errstate(all="ignore"):
        z, log_jacobian = warp.forward(surface, x)
    point = graph.stack([z, graph.section(x, surface.leading, surface.ndim)])
    return surface.compile(point, log_jacobian)


class Chains:
    """For the leader to use. `families` has each chain's place among the `warps`."""

    def __init__(
        self, team: Team, starts: Floats, warps: Sequence[Warp], families: Sequence[int], depth: int
    ) -> None:
        self.team, self.warps, self.families, self.depth = team, warps, families, depth
        self.surface = gradient_surface(team)
        self._positions = [
            warps[family].from_points(self.surface, start[None])[0]
            for start, family in zip(starts, families, strict=True)
        ]
        with np.errstate(all="ignore"):
            self._to_z = [graph.Function(w.forward(self.surface, graph.Node())) for w in warps]
        team.map(_compile, [(warps,)] * team.size)

    def advance(self, draws: int, steps: Floats, seed: Sequence[int]) -> Floats:
        """The next draws by chain, as points of the surface. `steps` has one for each warp."""
        size, leading = self.team.size, self.surface.leading
        orders = [
            (family, position, (steps[family], self.depth), [*seed, chain])
            for chain, (family, position) in enumerate(
                zip(self.families, self._positions, strict=True)
            )
        ]
        results = self.team.map(_advance, [(orders[rank::size], draws) for rank in range(size)])
        rows = np.array([results[chain % size][chain // size] for chain in range(len(orders))])
        self._positions = list(rows[:, -1, :LOG_DENSITY].copy())
        for own, family in zip(rows, self.families, strict=True):
            table = self._to_z[family].table(own[:, :leading])
            own[:, :leading] = table[:, :-1]
            own[:, LOG_DENSITY] -= table[:, -1]
        return rows


def _compile(team: Team, warps: Sequence[Warp]) -> None:
    station = _station(team)
    station.fits = [warped_fit(station.surface, warp) for warp in warps]


def _advance(team: Team, orders: Sequence[Any], draws: int) -> list[Floats]:
    station = _station(team)
    if not orders:
        return []
    workers = min(station.surface.threads, len(orders))
    rows: list[list[Floats]] = [[] for _ in orders]
    waiting = collections.deque((which, draws) for which in range(len(rows)))

    def work(stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                which, left = waiting.popleft()
            except IndexError:
                return
            family, start, (step, depth), seed = orders[which]
            own = _core.chain_draws(
                station.fits[family],
                rows[which][-1][-1, :LOG_DENSITY] if rows[which] else start,
                min(left, _TURN),
                int(np.random.SeedSequence([*seed, left]).generate_state(1, np.uint64)[0]),
                (step, depth, _MAX_ERROR, _MAX_HALVINGS),
                station.surface.threads // workers,
            )
            rows[which].append(own)
            if left > _TURN:
                waiting.append((which, left - _TURN))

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
