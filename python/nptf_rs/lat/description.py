"""All that a Fermi file records of its photons, and whether several files belong together."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.units import ANGLE
from ..arguments.values import Floats
from ..formats.fits.cuts import recorded_cuts, recorded_range
from ..formats.fits.headers import column_of, word
from .selection import CLASSES, PARTITIONS, TYPES, class_words, classes_left, type_words, types_left

# gtltcube and gtmktime leave the good times of matching files some tenths of a percent apart.
_TIME_TOLERANCE = 0.01
_ZENITH_TOLERANCE = 0.01
_DAY = 86400


@dataclass(frozen=True, eq=False)
class Description:
    """`None` is for what a file does not tell."""

    name: str
    classes: list[int] | None = None
    """The masks of its cuts, each of which a photon passes."""
    types: list[int] | None = None
    zenith: float | None = None
    recorded_zenith: float | None = None
    """Before the user's own cut."""
    times: Floats | None = None
    """A row for the start and the stop of each good interval."""
    span: Floats | None = None
    """The same, as one interval."""
    reconstruction: str | None = None
    version: str | None = None
    """Of the response."""

    @classmethod
    def of(cls, extensions: Any, header: Any, role: str, path: Path) -> "Description":
        """`header` is that of the extension with the data."""
        headers = [header, *(each.header for each in extensions)]
        header = next((each for each in headers if recorded_cuts(each)), header)
        cuts = recorded_cuts(header)
        masks = [re.match(r"BIT_MASK\((\w+), *(\d+),? *(P\w+)?", kind) for kind, *_ in cuts]
        bits = {
            column: [int(mask[2]) for mask in masks if mask and mask[1] == column]
            for column in ("EVENT_CLASS", "EVENT_TYPE")
        }
        irf = next((value.upper() for kind, value, _ in cuts if kind == "IRF_VERSION"), "")
        words = re.findall(r"[a-z0-9]+", irf.lower())
        classes = bits["EVENT_CLASS"] or [
            CLASSES[w] for w in words if w in CLASSES and irf.startswith("P8")
        ]
        types = bits["EVENT_TYPE"] + [TYPES[w] for w in words if w in TYPES]
        halves = {"0:0": TYPES["front"], "1:1": TYPES["back"]}
        types += [halves[v] for kind, v, _ in cuts if kind == "CONVERSION_TYPE" and v in halves]
        passes = [*(mask[3] for mask in masks if mask), *words[:1], word(header, "PASS_VER")]
        zenith = recorded_range(header, "ZENITH_ANGLE", ANGLE, ANGLE)
        widest = None if zenith is None else min(zenith[1], 180.0)
        times, span = _good_times(extensions, headers)
        # gtpsf leaves out the type that it was given.
        tells_type = types or (cuts and role != "PSF")
        return cls(
            f"the {role} {path}",
            classes or None,
            types if tells_type else None,
            widest,
            widest,
            times,
            span,
            next((own.upper() for own in passes if re.fullmatch(r"(?i)P8R\d", own or "")), None),
            next((w.upper() for w in words if re.fullmatch(r"v\d+", w)), None),
        )

    def cut(self, classes: int | None, types: int | None, zenith: float | None) -> "Description":
        """With the user's own cuts, which cannot bring back what the file has lost."""
        return replace(
            self,
            classes=[*(self.classes or []), classes] if classes else self.classes,
            types=[*(self.types or []), types] if types else self.types,
            zenith=min(self.zenith or 180.0, zenith) if zenith else self.zenith,
        )


def _good_times(extensions: Any, headers: list[Any]) -> tuple[Floats | None, Floats | None]:
    for table in (each for each in extensions if each.name.endswith("GTI") and not each.is_image):
        if (start := column_of(table, "START")) and (stop := column_of(table, "STOP")):
            times = np.column_stack([table.data[start.name], table.data[stop.name]]).astype(float)
            # gammapy counts from a reference of its own.
            is_mission_time = abs(float(table.header.get("MJDREFI", 51910)) - 51910) < 1
            if times.size and times.shape[1] == 2 and np.isfinite(times).all() and is_mission_time:
                return times, np.array([[times.min(), times.max()]])
    ends = ([each.get("TSTART"), each.get("TSTOP")] for each in headers)
    spans = [
        own for own in ends if all(isinstance(x, int | float) for x in own) and own[0] < own[1]
    ]
    return None, np.array(spans[:1], float) if spans else None


def mismatches(
    photons: Sequence[Description], exposure: Description, psf: Description | None
) -> list[str]:
    responses = [exposure, *([psf] if psf else [])]
    pairs = [
        *itertools.product(photons, responses),
        *itertools.combinations(responses, 2),
        *itertools.pairwise(photons),
    ]
    said: dict[str, str] = {}
    for pair in pairs:
        for kind, own, theirs in _differences(*pair, photons):
            said.setdefault(f"{kind} {own} {theirs}", _sentence(pair, own, theirs))
    for lists in _by_type(photons).values():
        if words := _time_difference(lists, exposure):
            said.setdefault("time", words)
    ending = "These files do not belong together, so fluxes would be wrong"
    return [f"{words}. {ending}" for words in list(said.values())[:8]]


def _sentence(pair: tuple[Description, ...], own: str, theirs: str) -> str:
    return f"{pair[0].name} is for {own}, but {pair[1].name} is for {theirs}"


def _by_type(photons: Sequence[Description]) -> dict[int, list[Description]]:
    groups: dict[int, list[Description]] = {}
    for one in photons:
        groups.setdefault(types_left(one.types or []), []).append(one)
    return groups


def _joint_types(one: Description, photons: Sequence[Description]) -> int:
    """Lists of front and of back photons, say, add up to both."""
    own, kinds = types_left(one.types or []), list(_by_type(photons))
    if one not in photons:
        return own
    union = int(np.bitwise_or.reduce(np.array(kinds, dtype=int)))
    for whole in PARTITIONS:
        are_alike = len({kind | whole for kind in kinds}) == 1
        if are_alike and sum(kind & whole for kind in kinds) == union & whole:
            return union
    return own


def _differences(
    one: Description, other: Description, photons: Sequence[Description]
) -> Iterator[tuple[str, str, str]]:
    if one.classes and other.classes:
        own, theirs = classes_left(one.classes), classes_left(other.classes)
        if own != theirs:
            yield "class", class_words(own), class_words(theirs)
    if one.types is not None and other.types is not None:
        kinds = _joint_types(one, photons), _joint_types(other, photons)
        if kinds[0] != kinds[1]:
            yield "type", type_words(kinds[0]), type_words(kinds[1])
    if one.zenith and other.zenith and abs(one.zenith - other.zenith) > _ZENITH_TOLERANCE:
        yield "zenith", f"zenith angles up to {one.zenith:g}°", f"those up to {other.zenith:g}°"
    # gtexpcube2 does not always record the cut, but it was then made for the list as it stands.
    is_cut_further = one.zenith and one.zenith < (one.recorded_zenith or 180) - _ZENITH_TOLERANCE
    if is_cut_further and other.zenith is None and other.span is not None and other not in photons:
        yield "zenith", f"zenith angles up to {one.zenith:g}°", "no recorded zenith cut"
    for kind in ("reconstruction", "version"):
        values = getattr(one, kind), getattr(other, kind)
        if all(values) and values[0] != values[1]:
            yield kind, f"the response (IRF) {kind} {values[0]}", values[1]


def _time_difference(lists: list[Description], exposure: Description) -> str | None:
    for key in ("times", "span"):
        intervals = [getattr(one, key) for one in (exposure, *lists)]
        if all(own is not None for own in intervals):
            break
    else:
        return None
    theirs, own = intervals[0], np.concatenate(intervals[1:])
    if key == "span":
        own = np.array([[own.min(), own.max()]])
    exposed, counted, either = (_duration(x) for x in (theirs, own, np.vstack([theirs, own])))
    if 2 * either - exposed - counted <= _TIME_TOLERANCE * either:
        return None
    return (
        f"{lists[0].name}{' and the others have' if lists[1:] else ' has'} {counted / _DAY:,.4g} "
        f"days of good time (GTI), {exposure.name} has {exposed / _DAY:,.4g}, and they share "
        f"{max(exposed + counted - either, 0) / _DAY:,.4g}"
    )


def _duration(intervals: Floats) -> float:
    """Of their union."""
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    reached = np.append(-np.inf, np.maximum.accumulate(stops)[:-1])
    return float(np.sum(np.maximum(stops - np.maximum(starts, reached), 0)))
