"""The state of some chains, and its form in a checkpoint."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..inference.monitor import State
from .metric import Block

NO_SOURCES = np.empty((0, 6))


@dataclass(frozen=True)
class Chain:
    point: Floats
    sources: Floats
    """A row for each: its scene, its population there, its pixel, its place in that, its flux."""
    points: Floats
    """With the next two, a row for each draw."""
    scores: Floats
    numbers: Floats
    lists: tuple[Floats, ...] = ()
    """The `sources` at some of the draws."""
    listed_points: tuple[Floats, ...] = ()

    @classmethod
    def at(cls, point: Floats, sources: Floats = NO_SOURCES) -> "Chain":
        return cls(point, sources, *np.empty((3, 0, 0)))


@dataclass(frozen=True)
class Team:
    """Chains in one mode, or at one place on the way between two models."""

    chains: list[Chain]
    blocks: list[Block] = dataclasses.field(default_factory=list)
    iterations: int = 0
    """Of each chain. The next three are in iterations too."""
    tuned_at: int = 0
    stride: int = 1
    """Between draws."""
    gap: int = 1
    """Between lists of the sources, or 0 for none."""

    def kept(self, table: str, share: float) -> Floats:
        """By chain, the last `share` of its `points`, `scores` or `numbers`."""
        rows = np.array([getattr(chain, table) for chain in self.chains])
        return rows[:, round((1 - share) * rows.shape[1]) :]

    def thinned(self, most_draws: int, most_lists: int) -> "Team":
        team, first = self, self.chains[0]
        while len(team.chains[0].points) > most_draws:
            chains = [_thinned(chain) for chain in team.chains]
            team = dataclasses.replace(team, chains=chains, stride=2 * team.stride)
        if len(first.lists) > most_lists:
            chains = [
                dataclasses.replace(own, lists=own.lists[::2], listed_points=own.listed_points[::2])
                for own in team.chains
            ]
            gap = max(2 * team.gap, team.iterations // most_lists)
            team = dataclasses.replace(team, chains=chains, gap=gap)
        return team


def _thinned(chain: Chain) -> Chain:
    """A score is a mean since the draw before."""
    first = len(chain.points) % 2
    scores = (chain.scores[first::2] + chain.scores[first + 1 :: 2]) / 2
    points, numbers = chain.points[first + 1 :: 2], chain.numbers[first + 1 :: 2]
    return dataclasses.replace(chain, points=points, scores=scores, numbers=numbers)


def state_of(teams: Sequence[Team]) -> State:
    state: State = {}
    for place, team in enumerate(teams):
        numbers = {key: value for key, value in vars(team).items() if isinstance(value, int)}
        parts = [*map(vars, team.blocks), *map(_flattened, team.chains), numbers]
        for number, part in enumerate(parts):
            state |= {f"{place}.{number}.{key}": value for key, value in part.items()}
    return state


def teams_in(saved: State) -> list[Team]:
    """The inverse of `state_of`."""
    tree: dict[int, dict[int, State]] = {}
    for key, value in saved.items():
        if key.count(".") == 2:
            team, part, name = key.split(".")
            tree.setdefault(int(team), {}).setdefault(int(part), {})[name] = value
    teams = []
    for _, parts in sorted(tree.items()):
        *others, numbers = (part for _, part in sorted(parts.items()))
        chains = [_restored(**part) for part in others if "point" in part]
        teams.append(Team(chains, [Block(**part) for part in others if "step" in part], **numbers))
    return teams


def _flattened(chain: Chain) -> State:
    lists, sizes = np.concatenate([NO_SOURCES, *chain.lists]), list(map(len, chain.lists))
    return vars(chain) | {
        "lists": lists,
        "sizes": np.array(sizes, int),
        "listed_points": np.array(chain.listed_points),
    }


def _restored(lists: Floats, sizes: Any, listed_points: Floats, **others: Floats) -> Chain:
    parts = tuple(np.split(lists, np.cumsum(sizes))[:-1])
    return Chain(**others, lists=parts, listed_points=tuple(listed_points))
