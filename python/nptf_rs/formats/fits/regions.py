"""FITS region tables: a component is where all its shapes hold, and the region where any does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.messages import unknown, warn
from ...arguments.units import ANGLE, factor_of, factor_to, parse_unit
from ...arguments.values import Flags, Floats
from ...errors import InputError
from ...sky import frames
from ...sky.geometry import Geometry
from ...sky.projection import Projection
from .headers import column_of, stated_frame, word

_ALIASES = {
    **{"rotbox": "box", "rotrectangle": "rectangle", "sector": "pie"},
    **dict.fromkeys(["rhombus", "rotdiamond", "rotrhombus"], "diamond"),
    **{"circleannulus": "annulus", "ellipseannulus": "elliptannulus"},
}
_RADII = {
    **{"point": 0, "polygon": 0, "rectangle": 0, "pie": 0, "circle": 1},
    **{"annulus": 2, "ellipse": 2, "box": 2, "diamond": 2, "elliptannulus": 4, "boxannulus": 4},
}
_WCS_KEYS = {
    "CTYPE": "TCTYP",
    "CRVAL": "TCRVL",
    "CRPIX": "TCRPX",
    "CDELT": "TCDLT",
    "CUNIT": "TCUNI",
}


@dataclass(frozen=True)
class _Shape:
    kind: str
    is_excluded: bool
    x: Floats
    y: Floats
    radii: Floats
    angles: Floats
    """In radians, from x toward y."""

    def holds(self, x: Floats, y: Floats) -> Flags:
        if self.kind == "polygon":
            from matplotlib.path import Path

            return Path(np.column_stack([self.x, self.y])).contains_points(np.column_stack([x, y]))
        center, sizes = self.x[0] + 1j * self.y[0], self.radii
        if self.kind == "rectangle":
            center = (center + self.x[1] + 1j * self.y[1]) / 2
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
            return np.abs(offsets) <= sizes[0]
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


def fits_region(extensions: Any, geometry: Geometry, name: str) -> Flags:
    tables = [each for each in extensions if not each.is_image]
    marked = [each for each in tables if "REGION" in (each.name, word(each.header, "HDUCLAS1"))]
    if not marked:
        raise InputError("it has no table of regions: none has HDUCLAS1 or EXTNAME 'REGION'")
    if marked[1:]:
        warn(f"{name} has {len(marked)} tables of regions, and {marked[0].name} was taken")
    table = marked[0]
    if not len(table.data):
        raise InputError("it holds no region with an area")
    axes = [column_of(table, each.strip()) for each in word(table.header, "MFORM1").split(",")]
    if len(axes) != 2 or any(axis is None for axis in axes):
        axes = [column_of(table, "X", "RA"), column_of(table, "Y", "DEC")]
    if any(axis is None for axis in axes):
        raise InputError("its table of regions has no columns X and Y")
    says_package = word(table.header, "ORIGIN") == "ASTROPY/REGIONS"
    is_from_package = says_package or not word(table.header, "HDUCLAS1")
    holds = _placed(table, axes, geometry, says_package, name)
    shapes = [_shape(table, row, axes, is_from_package) for row in table.data]
    if (numbers := column_of(table, "COMPONENT")) is not None:
        components = np.asarray(table.data[numbers.name])
        groups = [np.flatnonzero(components == own) for own in np.unique(components)]
    elif is_from_package:
        # The regions package means a list of shapes, as in DS9.
        excluded = [i for i, shape in enumerate(shapes) if shape.is_excluded]
        plain = [[i] for i, shape in enumerate(shapes) if not shape.is_excluded]
        return _all(holds, shapes, excluded, geometry) & (
            _any(holds, shapes, plain, geometry) if plain else True
        )
    else:
        groups = [np.arange(len(shapes))]
    if not (inside := _any(holds, shapes, groups, geometry)).any():
        warn(
            f"the regions of {name} hold no pixel of the map. Shapes of one COMPONENT are "
            "intersected, and without a WCS of their own they are in the map's pixels"
        )
    return inside


def _all(holds: Callable[[_Shape], Flags], shapes: Any, rows: Any, geometry: Geometry) -> Flags:
    inside = np.ones(geometry.size, dtype=bool)
    for row in rows:
        inside &= holds(shapes[row]) != shapes[row].is_excluded
    return inside


def _any(holds: Callable[[_Shape], Flags], shapes: Any, groups: Any, geometry: Geometry) -> Flags:
    inside = np.zeros(geometry.size, dtype=bool)
    for rows in groups:
        inside |= _all(holds, shapes, rows, geometry)
    return inside


def _shape(table: Any, row: Any, axes: list[Any], is_from_package: bool) -> _Shape:
    def cells(column: Any, unit: str | None = None) -> Floats:
        if column is None:
            return np.zeros(0)
        own = parse_unit(column.unit) if unit and _is_angle(column) else None
        return np.array(row[column.name], float).ravel() * factor_of(own, unit or "", column.name)

    column = column_of(table, "SHAPE")
    given = "point" if column is None else str(row[column.name]).strip().lower()
    kind = given.lstrip("! ")
    x, y, radii = (cells(each, ANGLE) for each in (*axes, column_of(table, "R")))
    angles = np.radians(cells(column_of(table, "ROTANG"), ANGLE))
    if is_from_package:
        # It names and sizes some shapes in its own way, and pads a polygon with zeros.
        kind = "box" if given == "!rectangle" else kind
        radii = radii / 2 if given == "!ellipse" else radii
        if kind in ("elliptannulus", "ellipseannulus") and radii.size > 3:
            radii = radii[[0, 2, 1, 3]] / 2
        if kind == "polygon":
            x, y = (each[: np.trim_zeros(np.hypot(x, y), "b").size] for each in (x, y))
    if (kind := _ALIASES.get(kind, kind)) not in _RADII:
        raise unknown("shape", given, _RADII)
    if kind == "polygon":
        # It ends at a null, or where it returns to its first vertex.
        is_past = np.isnan(x + y) | np.append(False, (x[1:] == x[0]) & (y[1:] == y[0]))
        x, y = (each[: np.append(is_past, True).argmax()] for each in (x, y))
    points = {"polygon": max(x.size, 3), "rectangle": 2}.get(kind, 1)
    needed = ((x, points), (y, points), (radii, _RADII[kind]), (angles, 2 * (kind == "pie")))
    if any(own.size < count or np.isnan(own[:count]).any() for own, count in needed):
        raise InputError(f"its {given} lacks some of its X, Y, R or ROTANG")
    angles = np.nan_to_num(angles) if angles.size else np.zeros(1)
    return _Shape(kind, given.startswith("!"), x, y, np.nan_to_num(radii), angles)


def _is_angle(column: Any) -> bool:
    return bool(factor_to(parse_unit(column.unit), ANGLE))


def _placed(
    table: Any, axes: list[Any], geometry: Geometry, is_from_package: bool, name: str
) -> Callable[[_Shape], Flags]:
    """A function that gives the flat pixels within a shape."""
    numbers = [table.columns.names.index(column.name) + 1 for column in axes]
    if _is_angle(axes[0]):
        return _on_the_sky(geometry, "galactic" if "L" in axes[0].name.upper() else "equatorial")
    if word(table.header, f"TCTYP{numbers[0]}")[4:5] == "-":
        own, vectors = (
            _projection(table.header, numbers),
            geometry.galactic_vectors().reshape(-1, 3),
        )
        x, y = (np.nan_to_num(each + 1, nan=1e30) for each in own.positions(vectors))
        # Some projections put the far side of the sky on the same plane.
        x[~(np.sum(own.directions(x - 1, y - 1) * vectors, axis=-1) > 0.999999)] = 1e30

        def pixel_at(shape: _Shape) -> Any:
            return geometry.pixels_at(own.directions(shape.x[:1] - 1, shape.y[:1] - 1))[0]
    else:
        if len(geometry.shape) != 2:
            raise InputError("a region in image coordinates needs an image: save it in sky ones")
        is_standard = bool(word(table.header, "HDUCLAS1")) and not is_from_package
        if not (is_standard or is_from_package):
            warn(
                f"{name} does not say whether its pixels count from 1, as in the FITS standard, or "
                "from 0, as the regions package writes them. They were counted from 0: for the "
                "standard, set HDUCLAS1 = 'REGION'"
            )
        y, x = np.indices(geometry.shape, float).reshape(2, -1) + is_standard

        def pixel_at(shape: _Shape) -> Any:
            gaps = np.maximum(np.abs(x - shape.x[0]), np.abs(y - shape.y[0]))
            return gaps.argmin() if gaps.min() <= 0.5 else -1

    return lambda shape: (
        np.arange(x.size) == pixel_at(shape) if shape.kind == "point" else shape.holds(x, y)
    )


def _projection(header: Any, numbers: list[int]) -> Projection:
    from astropy.io.fits import Header

    own = Header([(key, header[key]) for key in ("EQUINOX",) if key in header])
    for axis, number in enumerate(numbers, 1):
        for key, tabled in (*_WCS_KEYS.items(), ("CROTA", "TCROT")):
            if f"{tabled}{number}" in header:
                own[f"{key}{axis}"] = header[f"{tabled}{number}"]
    own["RADESYS"] = word(header, "RADESYS", "RADECSYS") or "ICRS"
    kind = word(own, "CTYPE1")[:4].rstrip("-")
    return Projection(own.tostring(), stated_frame(own["RADESYS"] if kind == "RA" else kind, None))


def _on_the_sky(geometry: Geometry, frame: str) -> Callable[[_Shape], Flags]:
    """Each shape lies on a plane about its first point, with x to the west and y to the north."""
    vectors = geometry.galactic_vectors().reshape(-1, 3) @ frames.rotation(frame).T

    def holds(shape: _Shape) -> Flags:
        lon, lat = shape.x[0], shape.y[0]
        center = frames.directions(lon, lat)
        if shape.kind == "point":
            pixel = geometry.pixels_at(center[None] @ frames.rotation(frame))[0]
            return np.arange(geometry.size) == pixel
        across = np.array([frames.directions(lon - 90, 0.0), frames.directions(lon, lat + 90)])

        def flat(points: Floats) -> Floats:
            angles = np.arccos(np.clip(points @ center, -1, 1))
            return np.nan_to_num(np.degrees(across @ points.T / np.sinc(angles / np.pi)), nan=1e30)

        x, y = flat(frames.directions(shape.x, shape.y))
        return _Shape(shape.kind, False, x, y, shape.radii, shape.angles).holds(*flat(vectors))

    return holds
