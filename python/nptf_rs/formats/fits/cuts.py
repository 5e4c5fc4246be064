"""The cuts on photons that the Fermi tools record in a header."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arguments.units import ENERGY, factor_of, parse_unit
from ...arguments.values import Flags, Floats
from ...errors import InputError
from ...sky import frames
from ...sky.geometry import Geometry
from ...sky.overlaps import lie_within

Holds = Callable[[Floats], Flags]
"""Whether Galactic directions are covered."""


def recorded_cuts(header: Any) -> list[tuple[str, str, str]]:
    """The type in capitals, the value and the unit of each."""

    def text(key: str) -> str:
        return str(header.get(key) or "").strip()

    numbers = [key[5:] for key in header if re.fullmatch(r"DSTYP\d+", key)]
    return [(text(f"DSTYP{n}").upper(), text(f"DSVAL{n}"), text(f"DSUNI{n}")) for n in numbers]


def recorded_range(header: Any, kind: str, usual: str, wanted: str) -> tuple[float, float] | None:
    """What all the cuts on one column leave of it."""
    ranges = []
    for _, value, unit in (cut for cut in recorded_cuts(header) if cut[0] == kind):
        if value.count(":") == 1:
            factor = factor_of(parse_unit(unit or usual), wanted, f"its cut on {kind}")
            low, high = value.split(":")
            ranges.append((float(low or 0) * factor, float(high or np.inf) * factor))
    return (max(low for low, _ in ranges), min(high for _, high in ranges)) if ranges else None


def recorded_energies(header: Any) -> tuple[float, float]:
    return recorded_range(header, "ENERGY", "MeV", ENERGY) or (0.0, np.inf)


def recorded_cones(header: Any, *, strict: bool = True) -> list[Holds]:
    """gtselect's circles. X-ray tools record other regions with the same keywords."""
    found = []
    for kind, value, _ in recorded_cuts(header):
        if not re.match(r"POS\( *(RA|L|GLON)\b", kind):
            continue
        if not (match := re.fullmatch(r"(?i)circle\((.+),(.+),(.+)\)", value)):
            if strict:
                raise InputError(f"its region {value!r} is not a circle")
            continue
        lon, lat, radius = map(float, match.groups())
        frame = "equatorial" if "RA" in kind else "galactic"
        found.append(_cone(frames.directions(lon, lat) @ frames.rotation(frame), radius))
    return found


def _cone(center: Floats, radius: float) -> Holds:
    return lambda directions: angle_from(center, directions) <= radius


def angle_from(center: Floats, directions: Floats) -> Floats:
    return np.degrees(np.arccos(np.clip(directions @ center, -1, 1)))


def covered(geometry: Geometry, regions: list[Holds]) -> Flags:
    """The flat pixels that lie wholly within all of them."""

    def holds(directions: Floats) -> Flags:
        inside = np.isfinite(directions[..., 0])
        for region in regions:
            inside[inside] = region(directions[inside])
        return inside

    return lie_within(geometry, holds) if regions else ~geometry.is_off_sky()
