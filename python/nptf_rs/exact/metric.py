"""Coordinates in which θ, given the sources, is about standard normal."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats
from .process import Process

_DIFFERENCE, _FIRST_STEP = 1e-4, 0.5
# The thousands of a field's coefficients move this much more slowly, or no step would be accepted.
# They still mix long before the sources do.
_SLOWEST, _FEW_COEFFICIENTS = 0.2, 5
# A direction that curves less than this is left as it is.
_LEAST_CURVATURE = 1.3
# The more sources there are, the longer the quick block takes to mix, and the less often the slow
# one is needed.
_SOURCES_A_PERIOD, _LONGEST_PERIOD = 80, 20


@dataclass(frozen=True)
class Block:
    """`rust/sources/src/hamiltonian.rs` describes it."""

    scales: Floats
    vectors: Floats
    stretches: Floats
    walls: Floats
    step: float
    period: int

    def curvature_at(self, process: Process, point: Floats, sources: Floats) -> Floats:
        """Of -ln p given the sources, less the prior's, by its own entries over their scales."""
        moved = np.flatnonzero(self.scales)
        # Each is away from the nearer wall.
        steps = np.copysign(_DIFFERENCE * process.blend.spreads, -point)
        points = point + np.vstack([0 * point, np.diag(steps)[moved]])
        gradients = process.core.gradients(sources, points)[:, moved]
        slopes = np.nan_to_num(
            (gradients[0] - gradients[1:]) / steps[moved, None], posinf=0, neginf=0
        )
        own = (slopes + slopes.T) / 2 - np.eye(moved.size)
        return own * np.outer(self.scales[moved], self.scales[moved])

    def blended(self, curvature: Floats, share: float) -> "Block":
        """For a mean of `curvature` and of that which it was made for."""
        moved = np.flatnonzero(self.scales)
        vectors = self.vectors[:, moved]
        before = (vectors.T * ((1 + self.stretches) ** -2 - 1)) @ vectors
        values, vectors = np.linalg.eigh(before + share * (curvature - before))
        is_stiff = (values := np.abs(1 + values)) > _LEAST_CURVATURE
        whole = np.zeros((is_stiff.sum(), self.scales.size))
        whole[:, moved] = vectors.T[is_stiff]
        return dataclasses.replace(self, vectors=whole, stretches=values[is_stiff] ** -0.5 - 1)


def blocks_of(process: Process) -> list[Block]:
    """Shapes and fields are slow to work out, so they have a block that is moved less often. It
    has the smooth norms too, which trade light with them."""
    blend, places = process.blend, np.arange(process.blend.size)
    period = int(np.clip(process.expected_sources / _SOURCES_A_PERIOD, 1, _LONGEST_PERIOD))
    is_named, is_field = places < blend.named, (places >= blend.named) & (places < blend.free)
    in_shapes = blend.entries_of(lambda own, part: part == "shape")
    is_smooth = blend.entries_of(lambda own, part: not own.is_population)
    slowing = np.clip((_FEW_COEFFICIENTS / max(is_field.sum(), 1)) ** 0.25, _SLOWEST, 1)
    kinds: list[Any] = [1.0 * (is_named & ~in_shapes)]
    if (in_shapes | is_field).any():
        kinds.append((in_shapes | is_smooth) + slowing * is_field)
    kinds = [own * ~np.isin(places, list(blend.scales)) for own in kinds]
    pairs = zip([own for own in kinds if own.any()] or kinds, (1, period), strict=False)
    plain = np.empty((0, blend.size)), np.empty(0), blend.walls, _FIRST_STEP
    return [Block(scales, *plain, period) for scales, period in pairs]
