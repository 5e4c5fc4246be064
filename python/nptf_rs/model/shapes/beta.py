"""The surface brightness of a cluster of galaxies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.messages import check_choice
from ...arguments.units import ANGLE
from ...errors import InputError
from ...sky import frames
from .. import graph
from ..part import Slot, Values
from .map_sum import MapSum
from .shape import Pixels, Shape

# In degrees: how far a center may float, and an angle may reach, for the series below to hold.
_REACH, _SMALL = 30.0, 3.0


@dataclass(frozen=True)
class Beta(Shape):
    """(1 + r² / `core_radius`²)^(1/2 - 3 `beta`), at each pixel's center. It is in flux.

    Args:
        lon, lat: Of its center, in degrees. Each may float by 30° to either side.
        core_radius: In degrees. It should be wider than a pixel.
        beta: About 2/3 for most clusters.
        frame: That of `lon` and `lat`, such as "equatorial".
    """

    lon: Any
    lat: Any
    core_radius: Any
    beta: Any = 2 / 3
    frame: str = "galactic"
    kind = "beta"

    def __post_init__(self) -> None:
        check_choice("frame", self.frame, frames.FRAMES)

    def slots(self) -> Iterator[Slot]:
        symbols = (r"\alpha", r"\delta") if self.frame == "equatorial" else ("l", "b")
        yield Slot("lon", self.lon, symbols[0], ANGLE)
        yield Slot("lat", self.lat, symbols[1], ANGLE)
        yield Slot("core_radius", self.core_radius, "r_c", ANGLE)
        yield Slot("beta", self.beta, r"\beta")

    def check(self, slots: Mapping[str, Slot]) -> None:
        for own in (slots["lon"], slots["lat"]):
            if np.ptp(own.range) > 2 * _REACH:
                raise InputError(f"the prior of {own.name} may be at most {2 * _REACH:g}° wide")
        if np.abs(slots["lat"].range).max() > 90:
            raise InputError(f"{slots['lat'].name} must lie between -90° and 90°")
        if (core := slots["core_radius"]).range[1] <= 0:
            raise InputError(f"{core.name} must be positive")

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        slots = list(self.slots())[:2]
        lon, lat = (sum(slot.range) / 2 for slot in slots)
        own = (pixels.directions() @ frames.rotation(self.frame).T).T
        (east, ahead), (up, out) = _turned(lon, values["lon"]), _turned(lat, values["lat"])
        center = out * ahead, out * east, up
        chords = sum((axis - part) * (axis - part) for axis, part in zip(own, center, strict=True))
        cosine = np.clip(np.nanmin(frames.directions(lon, lat) @ own, initial=1), -1, 1)
        reach = np.degrees(np.arccos(cosine)) + sum(np.ptp(slot.range) for slot in slots) / 2
        squares = _squared_angle(chords, min(reach, 180))
        core = graph.positive(values["core_radius"]) * math.radians(1)
        logs = np.log(1 + squares * (1 / (core * core))) * (0.5 - 3 * values["beta"])
        return pixels.per_pixel(MapSum.of(np.exp(logs)))


def _turned(middle: float, angle: Any) -> tuple[Any, Any]:
    """The sine and the cosine, which a formula of θ has only as series."""
    step, sine, cosine = (angle - middle) * math.radians(1), 1.0, 1.0
    for order in range(12, 0, -2):
        sine = 1 - sine * step * step / (order * (order + 1))
        cosine = 1 - cosine * step * step / (order * (order - 1))
    s, c = math.sin(math.radians(middle)), math.cos(math.radians(middle))
    return s * cosine + c * sine * step, c * cosine - s * sine * step


def _squared_angle(squared_chord: Any, reach: float) -> Any:
    """An angle of up to `reach` degrees is halved until a short series holds."""
    if reach <= _SMALL:
        return squared_chord * (1 + squared_chord * (1 / 12 + squared_chord / 90))
    of_half = squared_chord / (2 + np.sqrt(np.maximum(4 - squared_chord, 1e-12)))
    return 4 * _squared_angle(of_half, reach / 2)
