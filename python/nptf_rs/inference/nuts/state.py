"""All that a checkpoint of NUTS needs."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.values import Floats, Integers
from ..fields.whitening import Whitening
from ..modes import Peak
from ..monitor import Monitor, State
from ..transport import TransportMap
from .chains import CALLS, LOG_DENSITY

# Their key in a checkpoint.
_MAPS = "warps"


@dataclass(frozen=True)
class Progress:
    peaks: Floats
    left_out: int
    positions: Floats
    draws: Floats
    """By chain. Those of the tuning are left out."""
    calls: int
    trials: Floats
    """The leading entries of the tuning's draws, by chain."""
    families: Integers
    """Each chain's place among the `maps` and `steps`."""
    maps: list[TransportMap]
    steps: Floats
    search_starts: int = 0
    stride: int = 1
    """One draw in so many is kept."""
    whitening: Whitening | None = None
    shortened_at: Integers = dataclasses.field(default_factory=lambda: np.empty(0, np.int64))
    """The chains' lengths at which their steps were shortened."""

    @classmethod
    def at_start(
        cls, peaks: list[Peak], left_out: int, positions: Floats, calls: int
    ) -> "Progress":
        """The chains take turns at the peaks."""
        count, ndim = positions.shape
        return cls(
            np.array([peak.as_row() for peak in peaks]),
            left_out,
            positions,
            np.empty((count, 0, ndim - LOG_DENSITY)),
            calls,
            np.empty((count, 0, peaks[0].center.size)),
            np.arange(count) % len(peaks),
            [TransportMap(peak.center, peak.factor) for peak in peaks],
            np.full(len(peaks), 0.3),
        )

    def changed(self, **changes: Any) -> "Progress":
        return dataclasses.replace(self, **changes)

    def after(self, rows: Floats, **changes: Any) -> "Progress":
        calls = self.calls + int(rows[..., CALLS].sum())
        return self.changed(positions=rows[:, -1, :LOG_DENSITY], calls=calls, **changes)

    def thinned(self) -> "Progress":
        draws = self.draws[:, 1::2].copy()
        return self.changed(
            draws=draws, stride=2 * self.stride, shortened_at=self.shortened_at // 2
        )

    def offered(self, monitor: Monitor) -> "Progress":
        monitor.offer("sampler", self._as_state)
        return self

    def _as_state(self) -> State:
        state = vars(self) | {_MAPS: np.array([own.as_text().encode() for own in self.maps])}
        del state["whitening"], state["maps"]
        own = self.whitening.as_state() if self.whitening else {}
        return state | {f"whitening.{key}": value for key, value in own.items()}

    @classmethod
    def from_state(cls, state: State) -> "Progress":
        if _MAPS not in state:
            return cls._from_format_2(state)
        prefix = "whitening."
        own = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        rest = {k: v for k, v in state.items() if not k.startswith(prefix)}
        rest["maps"] = [TransportMap.from_text(text.decode()) for text in rest.pop(_MAPS)]
        return cls(**rest, whitening=Whitening.from_state(own) if own else None)

    @classmethod
    def _from_format_2(cls, state: State) -> "Progress":
        """It has no tuning. Its draws end with their density, divergence, calls and step."""
        peaks = list(map(Peak.from_row, state["peaks"]))
        unknown = np.full((*state["draws"].shape[:2], 2), np.nan)
        draws = np.concatenate([state["draws"][..., :-3], unknown, state["draws"][..., -3:-1]], -1)
        start = cls.at_start(peaks, state["left_out"], state["positions"], state["calls"])
        return start.changed(draws=draws)
