"""Running teams of chains on threads and ranks, and tuning them."""

import dataclasses
import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..arguments.values import Floats
from ..inference.monitor import State
from ..inference.ranks import Ranks
from .blend import Member
from .metric import Block, blocks_of
from .process import TRIAL_EFFORT, Process
from .resolution import Resolution
from .teams import Chain, Team, state_of

# The sources settle at a fixed θ first.
_SETTLING, _FIRST_ROUND = 100, 40
_ACCEPTANCE, _STEPS = 0.75, (0.01, 1.2)
# The curvature of a block with more entries is measured only when the chains are so much longer.
_FEW_ENTRIES, _LONGER = 60, 2.0
_MANY_SOURCES = 1500
# So many sources are carried along with θ in an iteration, on average.
_CARRIED = 50
# A round of one chain takes about a second.
_ROUND_WORK = 1.5e7

_processes: WeakKeyDictionary[Ranks, Process] = WeakKeyDictionary()


class _Order(NamedTuple):
    point: Floats
    sources: Floats
    blocks: list[Block]
    lengths: tuple[int, int, int]
    seed: list[int]
    measured: list[Block | None]
    """The blocks whose curvature is wanted at the end."""


class Runner:
    """For the leader to use. `ranks.target` has the members' likelihoods."""

    def __init__(self, ranks: Ranks, members: Sequence[Member], saved: State, seed: int) -> None:
        self.ranks, self.seed = ranks, seed
        described = json.loads(saved["resolutions"]) if saved else None
        resolutions = described and [own and Resolution(**own) for own in described]
        if saved:
            members = [
                dataclasses.replace(m, draws=saved[f"draws_{i}"]) for i, m in enumerate(members)
            ]
        likelihoods = _likelihoods(ranks)
        parts = [(likelihoods.index(own.likelihood), own.draws, own.has_sources) for own in members]
        _prepare(ranks, parts, resolutions)
        self.process = _processes[ranks]
        ranks.map(_prepare, [([], None)] + [(parts, self.process.resolutions)] * (ranks.size - 1))
        pixels = sum(one.sky.n_pixels for one in members[-1].likelihood.maps.values())
        self.work = (
            500 + 4 * self.process.expected_sources + pixels / 3 + 5 * self.process.blend.size
        )
        """Of an iteration, in units of about 60 ns."""
        self.blocks = blocks_of(self.process)
        self.workers = ranks.size * members[-1].likelihood.threads

    def usual_round(self, team: Team) -> int:
        """In iterations. It does not follow the clock, so a seed gives one result."""
        return int(max(_FIRST_ROUND, min(team.iterations / 4, _ROUND_WORK / self.work)))

    def advanced(self, teams: Sequence[Team], keys: Sequence[int]) -> list[Team]:
        """After a round. Their `keys` tell their random numbers apart."""
        orders = [order for own in zip(teams, keys, strict=True) for order in self._orders(*own)]
        size = self.ranks.size
        shares = self.ranks.map(_advance, [(orders[rank::size],) for rank in range(size)])
        results = (shares[place % size][place // size] for place in range(len(orders)))
        return [self._after(team, [next(results) for _ in team.chains]) for team in teams]

    def _orders(self, team: Team, key: int) -> list[_Order]:
        count = -(-self.usual_round(team) // team.stride)
        lengths = count, team.stride, max(team.gap // team.stride, 1) if team.gap else count
        is_due = team.iterations >= _LONGER * team.tuned_at

        def measured(place: int) -> list[Block | None]:
            is_its_turn = is_due and place == team.iterations // count % len(team.chains)
            return [
                own if is_its_turn or np.count_nonzero(own.scales) <= _FEW_ENTRIES else None
                for own in self.blocks
            ]

        return [
            _Order(
                chain.point,
                chain.sources,
                team.blocks,
                lengths if team.blocks else (1, _SETTLING, 1),
                [self.seed, key, place, team.iterations, len(team.blocks)],
                measured(place),
            )
            for place, chain in enumerate(team.chains)
        ]

    def _after(self, team: Team, results: list[Any]) -> Team:
        """The tuning goes on ever more gently, so that the chains converge to their target."""
        pairs = zip(team.chains, results, strict=True)
        chains = [_extended(team, chain, *result[:2]) for chain, result in pairs]
        length = bool(team.blocks) * team.stride * len(results[0][0][0])
        iterations, blocks, tuned_at = team.iterations + length, [], team.tuned_at
        for place, block in enumerate(team.blocks or self.blocks):
            if team.blocks:
                excess = np.mean([result[2][place] for result in results]) - _ACCEPTANCE
                step = block.step * np.exp(1.5 * min(1, np.sqrt(500 / iterations)) * excess)
                block = dataclasses.replace(block, step=float(np.clip(step, *_STEPS)))
            found = [result[3][place] for result in results if result[3][place] is not None]
            if 0 < len(found) < len(results):
                tuned_at = max(iterations, _FIRST_ROUND)
            share = min(1.5 * length / iterations, 0.3) if team.blocks else 1.0
            blocks.append(block.blended(np.mean(found, axis=0), share) if found else block)
        return Team(chains, blocks, iterations, tuned_at, team.stride, team.gap)

    def as_state(self, teams: Sequence[Team]) -> State:
        members, resolutions = self.process.blend.members, self.process.resolutions
        state: State = {f"draws_{place}": own.draws for place, own in enumerate(members)}
        state["resolutions"] = json.dumps([own and vars(own) for own in resolutions])
        return state | state_of(teams)


def _extended(team: Team, chain: Chain, tables: list[Floats], lists: list[Floats]) -> Chain:
    """A posterior needs whole points and lists. A way between two models needs the scores of the
    entries that every iteration moves, and of x."""
    if not team.blocks:
        return Chain.at(tables[0][-1], lists[-1])
    (points, scores, numbers), point, more = tables, tables[0][-1], {}
    if team.gap:
        listed = points[:: -max(team.gap // team.stride, 1)][::-1]
        more = {"lists": (*chain.lists, *lists), "listed_points": (*chain.listed_points, *listed)}
        scores = scores[:, :0]
    else:
        is_quick, is_held = team.blocks[0].scales == 1, np.arange(point.size) == point.size - 1
        points, scores = points[:, is_quick], scores[:, is_quick | is_held]
    pairs = zip((chain.points, chain.scores, chain.numbers), (points, scores, numbers), strict=True)
    points, scores, numbers = (np.vstack([old, new]) if len(old) else new for old, new in pairs)
    return Chain(point, lists[-1], points, scores, numbers, **more)


def _likelihoods(ranks: Ranks) -> list[Any]:
    target: Any = ranks.target
    return target if isinstance(target, list) else [target]


def _prepare(ranks: Ranks, parts: list[Any], resolutions: list[Resolution | None] | None) -> None:
    """Without `parts`, the rank keeps what it has."""
    if members := [Member(_likelihoods(ranks)[place], *others) for place, *others in parts]:
        _processes[ranks] = Process(members, members[-1].likelihood.threads, resolutions)


def _advance(ranks: Ranks, orders: Sequence[_Order]) -> list[Any]:
    process = _processes[ranks]
    is_crowded = process.expected_sources > _MANY_SOURCES
    usual = (0.5 if is_crowded else 1.0, 1.0, 10.0, TRIAL_EFFORT[-1])
    blend = process.blend
    has_free_law = blend.entries_of(lambda own, part: part == "law").any()
    chance = min(_CARRIED / (1 + process.expected_sources), 1.0)
    shifts = blend.layout[-1], has_free_law * chance, blend.scalings(min(2 * chance, 1.0))

    def carry_out(order: _Order) -> Any:
        seed = int(np.random.SeedSequence(order.seed).generate_state(1, np.uint64)[0])
        effort, state = usual if order.blocks else TRIAL_EFFORT, (order.point, order.sources)
        tables, lists, acceptances = process.core.advance(
            state, (order.blocks, *shifts), effort, order.lengths, seed
        )
        end = process, tables[0][-1], lists[-1]
        return (
            tables,
            lists,
            acceptances,
            [own and own.curvature_at(*end) for own in order.measured],
        )

    # The main thread only waits, and so is free to notice a signal.
    pool = ThreadPoolExecutor(process.blend.members[-1].likelihood.threads)
    try:
        return list(pool.map(carry_out, orders))
    finally:
        pool.shutdown(cancel_futures=True)
