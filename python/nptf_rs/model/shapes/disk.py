"""A double exponential disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...arguments.values import Floats
from ...sky import Sky, sight_lines, templates
from ..part import Slot
from .columns import Column


@dataclass(frozen=True)
class Disk(Column):
    """`templates.disk`, with any of its parameters free. Lengths are in kpc.

    It is tabulated over its priors at set-up, as `NFWSquared` is.
    """

    scale_height: Any = 0.3
    scale_radius: Any = 5.0
    sun_distance: Any = 8.5
    kind, lengths = "disk", ("scale_height", "scale_radius")

    def slots(self) -> Iterator[Slot]:
        yield Slot("scale_height", self.scale_height, "z_s", "kpc")
        yield Slot("scale_radius", self.scale_radius, "R_s", "kpc")
        yield Slot("sun_distance", self.sun_distance, r"R_\odot", "kpc")

    @staticmethod
    def column(directions: Floats, pixel_area: float, *arguments: float) -> Floats:
        scale_height, scale_radius = arguments
        return sight_lines.disk(directions, scale_height, scale_radius, 1.0)

    @staticmethod
    def log_density(radius: Floats, height: Floats, *arguments: Any) -> Any:
        return sight_lines.disk_log_density(radius, height, *arguments)

    def as_map(self, sky: Sky) -> Any:
        return templates.disk(sky, *(slot.range[0] for slot in self.slots()))
