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
from ..log_posterior import GradientLogPosterior
from ..ranks import Ranks
from ..transport import Transport, TransportMap

LOG_DENSITY, ENERGY, ACCEPTANCE, IS_DIVERGENT, CALLS = range(-5, 0)
"""The columns of a draw that follow its position."""

# Threads take turns at the chains after this many draws, so that they finish together.
_TURN = 5
# A step is halved, up to so many times, where it would change the energy by more than this.
_MAX_ERROR, _MAX_HALVINGS = 2.0, 5


@dataclass
class _Station:
    """What a rank keeps between orders."""

    log_posterior: GradientLogPosterior
    fits: list[_core.Fit] = field(default_factory=list)
    """The density in each map's coordinates."""


_stations: "weakref.WeakKeyDictionary[Ranks, _Station]" = weakref.WeakKeyDictionary()


def _station(ranks: Ranks) -> _Station:
    if ranks not in _stations:
        _whiten(ranks, None)
    return _stations[ranks]


def gradient_log_posterior(ranks: Ranks) -> GradientLogPosterior:
    return _station(ranks).log_posterior


def use_whitening(ranks: Ranks, whitening: Whitening) -> None:
    """From here on, on every rank."""
    ranks.map(_whiten, [(whitening,)] * ranks.size)


def _whiten(ranks: Ranks, whitening: Whitening | None) -> None:
    target: Any = ranks.target
    _stations[ranks] = _Station(GradientLogPosterior(target, whitening))


def transported_fit(log_posterior: GradientLogPosterior, own_map: TransportMap) -> _core.Fit:
    x = graph.Node()
    with np.errstate(all="ignore"):
        z, log_jacobian = own_map.forward(log_posterior, x)
    point = graph.stack([z, graph.section(x, log_posterior.leading, log_posterior.ndim)])
    return log_posterior.compile(point, log_jacobian)


class Chains:
    """For the leader to use. `families` has each chain's place among the `maps`."""

    def __init__(
        self,
        ranks: Ranks,
        starts: Floats,
        maps: Sequence[TransportMap],
        families: Sequence[int],
        depth: int,
    ) -> None:
        self.ranks, self.maps, self.families, self.depth = ranks, maps, families, depth
        self.log_posterior = gradient_log_posterior(ranks)
        self._transports = [Transport(self.log_posterior, own) for own in maps]
        self._positions = [
            self._transports[family].from_points(start[None])[0]
            for start, family in zip(starts, families, strict=True)
        ]
        ranks.map(_compile, [(maps,)] * ranks.size)

    def advance(self, draws: int, steps: Floats, seed: Sequence[int]) -> Floats:
        """The next draws by chain, as points z. `steps` has one for each map."""
        size, leading = self.ranks.size, self.log_posterior.leading
        orders = [
            (family, position, (steps[family], self.depth), [*seed, chain])
            for chain, (family, position) in enumerate(
                zip(self.families, self._positions, strict=True)
            )
        ]
        results = self.ranks.map(_advance, [(orders[rank::size], draws) for rank in range(size)])
        rows = np.array([results[chain % size][chain // size] for chain in range(len(orders))])
        self._positions = list(rows[:, -1, :LOG_DENSITY].copy())
        for own, family in zip(rows, self.families, strict=True):
            own[:, :leading], log_jacobian = self._transports[family].to_points(own[:, :leading])
            own[:, LOG_DENSITY] -= log_jacobian
        return rows


def _compile(ranks: Ranks, maps: Sequence[TransportMap]) -> None:
    station = _station(ranks)
    station.fits = [transported_fit(station.log_posterior, own_map) for own_map in maps]


def _advance(ranks: Ranks, orders: Sequence[Any], draws: int) -> list[Floats]:
    station = _station(ranks)
    if not orders:
        return []
    workers = min(station.log_posterior.threads, len(orders))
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
                station.log_posterior.threads // workers,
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
