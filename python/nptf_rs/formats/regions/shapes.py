"""Shapes on a plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.values import Flags, Floats

RADII = {
    **{"field": 0, "point": 0, "polygon": 0, "rectangle": 0, "pie": 0, "circle": 1},
    **{"annulus": 2, "ellipse": 2, "box": 2, "diamond": 2, "elliptannulus": 4, "boxannulus": 4},
}
"""How many each kind needs."""
ALIASES = {
    **{"rotbox": "box", "rotrectangle": "rectangle", "sector": "pie"},
    **dict.fromkeys(["rhombus", "rotdiamond", "rotrhombus"], "diamond"),
    **{"circleannulus": "annulus", "ellipseannulus": "elliptannulus"},
}


@dataclass(frozen=True)
class Shape:
    kind: str
    is_excluded: bool
    x: Floats
    y: Floats
    radii: Floats
    angles: Floats
    """In radians, from x toward y."""

    @property
    def center(self) -> complex:
        count = {"polygon": self.x.size, "rectangle": 2}.get(self.kind, 1)
        return complex(np.mean(self.x[:count] + 1j * self.y[:count]))

    @property
    def reach(self) -> float:
        """From its center. It may be infinite."""
        if self.kind in ("polygon", "rectangle"):
            count = self.x.size if self.kind == "polygon" else 2
            return float(np.abs(self.x[:count] + 1j * self.y[:count] - self.center).max())
        if self.kind == "field" or (self.kind == "pie" and not self.radii[1:2].any()):
            return np.inf
        return float(np.abs(self.radii[: RADII[self.kind] or 2]).max(initial=0))

    def holds(self, x: Floats, y: Floats) -> Flags:
        if self.kind == "field":
            return np.ones(x.size, bool)
        if self.kind == "polygon":
            from matplotlib.path import Path

            return Path(np.column_stack([self.x, self.y])).contains_points(np.column_stack([x, y]))
        center, sizes = self.center, self.radii
        if self.kind == "rectangle":
            sizes = np.abs([self.x[1] - self.x[0], self.y[1] - self.y[0]])
        offsets = x + 1j * y - center
        if self.kind == "pie":
            span = (self.angles[1] - self.angles[0]) % (2 * np.pi) or 2 * np.pi
            is_between = (np.angle(offsets) - self.angles[0]) % (2 * np.pi) <= span
            # CIAO gives a pie two radii as well.
            inner, outer = sizes[:2] if sizes[1:2].any() else (0, np.inf)
            return is_between & (inner <= np.abs(offsets)) & (np.abs(offsets) <= outer)
        if self.kind == "annulus":
            return (sizes[0] <= np.abs(offsets)) & (np.abs(offsets) <= sizes[1])
        if self.kind == "circle":
            return (np.abs(offsets) <= sizes[0]) & (sizes[0] > 0)
        if self.kind.endswith("annulus"):
            kind = "box" if self.kind == "boxannulus" else "ellipse"
            inner = _within(kind, offsets, sizes[:2], self.angles[0])
            return (
                _within(kind, offsets, sizes[2:4], self.angles[min(1, self.angles.size - 1)])
                & ~inner
            )
        return _within(self.kind, offsets, sizes, self.angles[0])


def _within(kind: str, offsets: Any, sizes: Floats, angle: float) -> Flags:
    """An ellipse has half axes, and a box or a diamond whole ones."""
    turned = offsets * np.exp(-1j * angle)
    with np.errstate(all="ignore"):
        u, v = np.abs(turned.real) / sizes[0], np.abs(turned.imag) / sizes[1]
    if kind == "ellipse":
        return np.hypot(u, v) <= 1
    return (u + v if kind == "diamond" else np.maximum(u, v)) <= 0.5
