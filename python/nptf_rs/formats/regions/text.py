"""The region files of DS9 and CIAO. The regions package drops what follows a line's first shape,
and knows neither physical coordinates nor CIAO's syntax."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arguments.values import Flags
from ...errors import InputError
from .planes import Plane, Planes, Term, union_of
from .shapes import ALIASES, RADII, Shape

_FRAMES = {
    **{"icrs": "equatorial", "fk5": "fk5", "j2000": "fk5", "fk4": "fk4", "b1950": "fk4"},
    **{own: own for own in ("galactic", "ecliptic", "image", "physical")},
}
_OTHER_FRAMES = re.compile(r"linear|amplifier|detector|wcs[0a-z]?")
_ANNOTATION = re.compile(
    r"[+-]?\s*(global|tile|text|line|vector|ruler|compass|projection|segment|composite)\b"
)
_TEXT = re.compile(r"""\{[^}]*\}|=\s*"[^"]*"|=\s*'[^']*'""")
_SHAPE = re.compile(r"\s*([-+|&*!\s]*)(?:[a-z]+\s+(?=point))?([a-z]+)\s*(?:\(([^()]*)\)|([^()]*)$)")
_VALUE = re.compile(r"""([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(|[dpir"']|'')""")
_DEGREES = {"d": 1.0, "r": 180 / np.pi, "'": 1 / 60, '"': 1 / 3600, "''": 1 / 3600}
# The fewest letters that CIAO takes.
_SHORT = {"rect": "rectangle", "cir": "circle", "ell": "ellipse", "sect": "sector"}
_SHORT |= {"poly": "polygon", "poi": "point"}


def text_region(text: str, planes: Planes) -> tuple[Flags, bool]:
    """Its flat pixels, and whether any shape lies on the map."""
    lines, size = list(_lines(text, planes)), planes.geometry.size
    if not lines:
        raise InputError("it holds no region with an area")
    terms = [term for own, is_hole in lines if not is_hole for term in own]
    holes = union_of((term for own, is_hole in lines if is_hole for term in own), size)
    included = union_of(terms, size) if terms else np.ones(size, bool)
    if re.match(r"(?i)\s*#.*\bciao\b", text) and terms:
        _refuse_two_readings(lines, included & ~holes)
    return included & ~holes, bool((included if terms else holes).any())


def terms_in(command: str, frame: str | None, planes: Planes) -> list[list[tuple[Plane, Shape]]]:
    """Of shapes with operators between them, where "and" binds more tightly than "or"."""
    terms: list[list[tuple[Plane, Shape]]] = []
    start = 0
    while command[start:].strip():
        if not (found := _SHAPE.match(command, start)):
            raise InputError(f"{command[start:].strip()!r:.40} is no shape")
        operators, name, start = found[1].strip(), found[2], found.end()
        if terms and not operators:
            raise InputError(f"its {name} has no operator before it")
        is_excluded = (operators.count("!") + operators.count("-")) % 2 == 1
        if not terms or operators[0] in "+|":
            terms.append([])
        words = (found[3] or found[4] or "").replace(",", " ").split()
        terms[-1].append(_shape(name, words, is_excluded, frame, planes))
    return terms


def _lines(text: str, planes: Planes) -> Iterator[tuple[list[Any], bool]]:
    """Each one's terms, and whether it is to be taken out of the others."""
    frame = None
    for number, line in enumerate(text.split("\n"), 1):
        commands = [] if line.lstrip().startswith("#") else _TEXT.sub("=", line).lower().split(";")
        for command, _, properties in (own.partition("#") for own in commands):
            # The parts of a composite end with two bars.
            command = command.replace("\u2212", "-").strip().removesuffix("||")
            if command in _FRAMES or _OTHER_FRAMES.fullmatch(command):
                frame = _FRAMES.get(command, command)
            elif command and not _ANNOTATION.match(command):
                try:
                    terms = terms_in(command, frame, planes)
                except InputError as error:
                    raise InputError(
                        f"line {number}, {line.strip()!r:.70}, cannot be read: {error}"
                    ) from None
                yield _as_hole(terms, bool(re.search(r"\binclude\s*=\s*0", properties)))


def _as_hole(terms: list[Any], is_marked: bool) -> tuple[list[Any], bool]:
    """A line of nothing but excluded shapes gives those shapes."""
    if not is_marked and (terms[1:] or not all(shape.is_excluded for _, shape in terms[0])):
        return terms, False
    if terms[1:] or (terms[0][1:] and is_marked):
        return terms, True
    return [[(plane, dataclasses.replace(own, is_excluded=False))] for plane, own in terms[0]], True


def _refuse_two_readings(lines: list[tuple[list[Term], bool]], inside: Flags) -> None:
    """In DS9 an excluded shape is taken out of all the others, and in CIAO's logic out of one."""
    terms: list[list[Any]] = []
    for own, is_hole in lines:
        if not is_hole:
            terms += map(list, own)
            continue
        terms = terms or [[]]
        terms[-1] += [
            (p, dataclasses.replace(s, is_excluded=True)) for term in own for p, s in term
        ]
    if not np.array_equal(union_of(terms, inside.size), inside):
        raise InputError(
            "an excluded shape overlaps others than the one before it, and tools differ on whether "
            "it is taken out of those: save the file in DS9's format if it is, or else write each "
            "shape and its exclusions on one line"
        )


def _shape(
    name: str, words: list[str], is_excluded: bool, frame: str | None, planes: Planes
) -> tuple[Plane, Shape]:
    name = next(
        (whole for own, whole in _SHORT.items() if name.startswith(own) and whole.startswith(name)),
        name,
    )
    if frame is not None and frame not in _FRAMES.values():
        raise InputError(f"it is in {frame} coordinates: save it in sky, image or physical ones")
    kind, places, lengths, angles = _parts(
        ALIASES.get(name, name), words or ["0"] * 2 * (name == "field")
    )
    is_in_degrees, frame = frame not in (None, "image", "physical"), _frame_of(places, frame)
    is_on_sky = frame not in ("image", "physical")
    plane: Plane = planes.sky(frame) if is_on_sky else planes.pixels(frame == "physical")

    def length(word: str) -> float:
        value, unit = _value(word)
        # A bare size is in degrees only if a line has named a sky frame.
        unit = unit or ("d" if is_in_degrees else "i" if frame == "image" else "p")
        if not value >= 0:
            raise InputError(f"the size {word} is negative")
        if unit in _DEGREES:
            return (
                value
                * _DEGREES[unit]
                / (1 if is_on_sky else planes.pixels(frame == "physical").degrees)
            )
        own = planes.pixels(unit == "p")
        return (
            value * own.degrees
            if is_on_sky
            else value * own.size / planes.pixels(frame == "physical").size
        )

    is_ra = frame in ("equatorial", "fk5", "fk4")
    x, y = (
        np.array([_coordinate(w, is_ra and not axis) for w in places[axis::2]]) for axis in (0, 1)
    )
    if is_on_sky and np.abs(y).max() > 90:
        raise InputError("a latitude must lie between -90° and 90°")
    turns = [value * _DEGREES.get(unit, 1) for value, unit in map(_value, angles)] or [0.0]
    return plane, Shape(
        kind, is_excluded, x, y, np.array(list(map(length, lengths))), np.radians(turns)
    )


def _parts(kind: str, words: list[str]) -> tuple[str, list[str], list[str], list[str]]:
    """The kind as `Shape` has it, and the words of its places, its sizes and its angles."""
    if kind not in (*RADII, "panda"):
        raise InputError(f"the shape {kind} is unknown")
    count = {"polygon": max(len(words) // 2 * 2, 6), "rectangle": 4}.get(kind, 2)
    places, rest = words[:count], words[count:]
    if kind == "panda" and len(rest) == 6:
        return "pie", places, rest[3:5], rest[:2]
    if kind == "pie" and len(rest) in (2, 4):
        return kind, places, rest[:-2], rest[-2:]
    if kind == "annulus" and len(rest) >= 2:
        return kind, places, [rest[0], rest[-1]], []
    sizes = len(rest) // 2 * 2
    if kind in ("ellipse", "box") and sizes > 2:
        ring = "boxannulus" if kind == "box" else "elliptannulus"
        return ring, places, rest[:2] + rest[sizes - 2 : sizes], rest[sizes:]
    needed, may_turn = RADII.get(kind, 99), kind in ("ellipse", "box", "diamond", "rectangle")
    if len(places) < count or not needed <= len(rest) <= needed + may_turn or kind == "pie":
        raise InputError(f"a {kind} cannot have {len(words)} numbers")
    return kind, places, rest[:needed], rest[needed:]


def _frame_of(places: list[str], named: str | None) -> str:
    """A place may say for itself what it is. Without a word it is physical, as in DS9 and CIAO."""
    kinds = {
        "sky" if re.search("[:hdr]", own) else own[-1] if own[-1] in "pi" else "" for own in places
    }
    is_sky_named = named not in (None, "image", "physical")
    if len(kinds - {""}) > 1 or ("sky" in kinds and "" in kinds and not is_sky_named):
        raise InputError("its position is partly on the sky and partly in pixels")
    if "sky" in kinds:
        return str(named) if is_sky_named else "fk5"
    return "image" if "i" in kinds else "physical" if "p" in kinds else named or "physical"


def _value(word: str) -> tuple[float, str]:
    if not (found := _VALUE.fullmatch(word)) or not abs(float(found[1])) < 1e30:
        raise InputError(f"{word!r:.30} is not a number")
    return float(found[1]), found[2]


def _coordinate(word: str, is_ra: bool) -> float:
    if not re.search(r"[:hm]", word):
        value, unit = _value(word)
        return value * _DEGREES.get(unit, 1)
    from astropy.coordinates import Angle

    try:
        return float(Angle(word, "hourangle" if is_ra and "d" not in word else "deg").deg)
    except ValueError:
        raise InputError(f"{word!r:.30} is not an angle") from None
