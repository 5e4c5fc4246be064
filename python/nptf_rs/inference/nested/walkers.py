"""A proposal for dynesty that moves many walkers together, through the batched likelihood."""

from typing import Any

import numpy as np
from dynesty.internal_samplers import InternalSampler, SamplerReturn

from ...arguments.values import Floats
from ..draws import log_like_of_unit
from ..ranks import Ranks

_ACCEPTANCE = 0.3
# The share of steps that go the whole way between two live points, and so can change modes.
_JUMPS = 0.05
# A walker that has not moved may be in a mode far smaller than its steps, and tries shorter ones.
_SHORTER = 0.4 ** np.arange(1, 13)


class Walkers:
    """Random walks whose steps are differences of live points (ter Braak's differential evolution).

    dynesty asks for a queue of new points at a time. The whole queue is walked here at once.
    """

    def __init__(self, ranks: Ranks, walks: int, scale: float) -> None:
        self.ranks, self.walks, self.scale = ranks, walks, scale
        self.calls = 0

    def as_sampler(self) -> InternalSampler:
        """dynesty copies the sampler that it is given, so the state stays here."""

        class Walk(InternalSampler):
            prepare_sampler = staticmethod(self._walked)

            @staticmethod
            def sample(finished: SamplerReturn) -> SamplerReturn:
                return finished

        return Walk()

    def _walked(self, loglstar: float, nested_sampler: Any, points: Any, **_: Any) -> list[Any]:
        rng, live, log_like = nested_sampler.rstate, nested_sampler.live_u, nested_sampler.live_logl
        starts = rng.choice(np.flatnonzero(log_like > loglstar), len(points))
        steps = self._steps(live, len(points), rng)
        shares = [
            (live[starts[part]], log_like[starts[part]], steps[:, part], loglstar)
            for part in np.array_split(np.arange(len(points)), self.ranks.size)
        ]
        ends, end_log_like, calls, moves = map(
            np.concatenate, zip(*self.ranks.map(_walk, shares), strict=True)
        )
        self.calls += int(calls.sum())
        self.scale = min(self.scale * np.exp(moves.mean() / self.walks - _ACCEPTANCE), 1.0)
        # A walker that never moved would be a copy of a live point, which dynesty takes for a
        # plateau.
        end_log_like[moves == 0] = -np.inf
        unused: dict[str, Any] = {
            "evaluation_history": [],
            "tuning_info": None,
            "proposal_stats": None,
        }
        return [
            SamplerReturn(u=end, v=end, logl=value, ncalls=max(count, 1), **unused)
            for end, value, count in zip(ends, end_log_like.tolist(), calls.tolist(), strict=True)
        ]

    def _steps(self, live: Floats, walkers: int, rng: np.random.Generator) -> Floats:
        shape = (self.walks, walkers)
        one = rng.integers(len(live), size=shape)
        other = (one + rng.integers(1, len(live), size=shape)) % len(live)
        lengths = np.where(
            rng.random(shape) < _JUMPS, 1.0, self.scale * np.exp(0.5 * rng.standard_normal(shape))
        )
        steps = lengths[..., None] * (live[one] - live[other])
        # A little noise keeps the walk from closing on a lattice or a subspace.
        return steps * (1 + 0.02 * rng.standard_normal(steps.shape))


def _walk(
    ranks: Ranks, points: Floats, log_like: Floats, steps: Floats, threshold: float
) -> tuple[np.ndarray, ...]:
    calls, moves = np.zeros((2, len(points)), dtype=np.int64)
    for turn in range(len(steps) + _SHORTER.size):
        step = steps[turn % len(steps)]
        proposals = points + (step if turn < len(steps) else _SHORTER[turn - len(steps)] * step)
        walks = ((proposals > 0) & (proposals < 1)).all(axis=1) & (
            (moves == 0) | (turn < len(steps))
        )
        if (inside := np.flatnonzero(walks)).size:
            values = log_like_of_unit(ranks.target, proposals[inside])
            better = values > threshold
            accepted = inside[better]
            points[accepted], log_like[accepted] = proposals[accepted], values[better]
            calls[inside] += 1
            moves[accepted] += 1
        if turn + 1 >= len(steps) and moves.all():
            break
    return points, log_like, calls, moves
