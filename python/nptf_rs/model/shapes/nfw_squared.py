"""Annihilation in a generalised Navarro-Frenk-White halo."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.values import Floats
from ...sky import Sky, sight_lines, templates
from .. import graph
from ..part import Slot
from .columns import Column


@dataclass(frozen=True)
class NFWSquared(Column):
    """`templates.nfw_squared`, with any of its parameters free. Lengths are in kpc.

    It is tabulated over its priors at set-up, and ln L is -inf more than 1% of a prior's range
    outside them. A length whose prior reaches zero is tabulated down to a thousandth of its highest
    value, with a warning.
    """

    gamma: Any = 1.0
    scale_radius: Any = 20.0
    sun_distance: Any = 8.5
    kind, lengths = "nfw_squared", ("scale_radius",)

    def slots(self) -> Iterator[Slot]:
        yield Slot("gamma", self.gamma, r"\gamma")
        yield Slot("scale_radius", self.scale_radius, "r_s", "kpc")
        yield Slot("sun_distance", self.sun_distance, r"R_\odot", "kpc")

    @staticmethod
    def column(directions: Floats, pixel_area: float, *arguments: float) -> Floats:
        gamma, scale_radius = arguments
        return sight_lines.nfw_squared(directions, pixel_area, gamma, scale_radius, 1.0)

    @staticmethod
    def log_density(radius: Floats, height: Floats, *arguments: Any) -> Any:
        return sight_lines.halo_log_density(np.hypot(radius, height), *arguments)

    @staticmethod
    def volume(*arguments: Any) -> Any:
        gamma, scale_radius = arguments
        rise = 3 - 2 * gamma
        beta = 2 / (np.maximum(rise, 1e-100) * (np.absolute(rise) + 1) * (np.absolute(rise) + 2))
        return graph.infinite_unless(4 * np.pi * scale_radius**3 * beta, rise - 1e-12)

    @staticmethod
    def alike(directions: Floats, pixel_area: float) -> Floats:
        angles = sight_lines.angles_from_center(directions, pixel_area)
        return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])

    def as_map(self, sky: Sky) -> Any:
        return templates.nfw_squared(sky, *(slot.range[0] for slot in self.slots()))
