"""FITS region tables: a component is where all its shapes hold, and the region where any does."""

from typing import Any

import numpy as np

from ...arguments.messages import unknown, warn
from ...arguments.units import ANGLE, factor_of, factor_to, parse_unit
from ...arguments.values import Flags, Floats
from ...errors import InputError
from ...sky.geometry import FilePixels
from ..fits.headers import column_of, stated_frame, with_standard_angles, word
from .planes import PixelPlane, Plane, Planes, Term, union_of
from .shapes import ALIASES, RADII, Shape

_WCS_KEYS = {
    **{"CTYPE": "TCTYP", "CRVAL": "TCRVL", "CRPIX": "TCRPX"},
    **{"CDELT": "TCDLT", "CUNIT": "TCUNI", "CROTA": "TCROT"},
}


def region_table(extensions: Any, name: str) -> Any:
    tables = [each for each in extensions if not each.is_image]
    marked = [each for each in tables if "REGION" in (each.name, word(each.header, "HDUCLAS1"))]
    if not marked:
        raise InputError("it has no table of regions: none has HDUCLAS1 or EXTNAME 'REGION'")
    if marked[1:]:
        warn(f"{name} has {len(marked)} tables of regions, and {marked[0].name} was taken")
    return marked[0]


def table_region(table: Any, planes: Planes, name: str) -> tuple[Flags, bool]:
    """Its flat pixels, and whether any shape lies on the map."""
    axes = _axes(table)
    says_package = word(table.header, "ORIGIN") == "ASTROPY/REGIONS"
    is_from_package = says_package or not word(table.header, "HDUCLAS1")
    plane, is_from_zero = _own_plane(table, axes, planes), False
    if plane is None:
        plane, is_from_zero = planes.pixels(not is_from_package), is_from_package
        if is_from_package and not says_package:
            warn(
                f"{name} does not say whether its pixels count from 1, as in the FITS standard, or "
                "from 0, as the regions package writes them. They were counted from 0: for the "
                "standard, set HDUCLAS1 = 'REGION'"
            )
    inside = union_of(terms_of(table, plane, is_from_package, is_from_zero), planes.geometry.size)
    is_only_holes = column_of(table, "SHAPE") is not None and all(
        str(own).strip().startswith("!") for own in table.data[column_of(table, "SHAPE").name]
    )
    return inside, bool((~inside if is_only_holes else inside).any())


def terms_of(
    table: Any, plane: Plane, is_from_package: bool = False, is_from_zero: bool = False
) -> list[Term]:
    axes = _axes(table)
    placed = [
        (plane, _shape(table, row, axes, is_from_package, is_from_zero)) for row in table.data
    ]
    if (numbers := column_of(table, "COMPONENT")) is not None:
        components = np.asarray(table.data[numbers.name])
        return [[placed[i] for i in np.flatnonzero(components == n)] for n in np.unique(components)]
    if not is_from_package:
        return [placed]
    # The regions package means a list of shapes, as in DS9.
    holes = [own for own in placed if own[1].is_excluded]
    return [[own, *holes] for own in placed if not own[1].is_excluded] or [holes]


def _axes(table: Any) -> list[Any]:
    if not len(table.data):
        raise InputError("it holds no region with an area")
    axes = [column_of(table, each.strip()) for each in word(table.header, "MFORM1").split(",")]
    if len(axes) != 2 or any(axis is None for axis in axes):
        axes = [column_of(table, "X", "RA"), column_of(table, "Y", "DEC")]
    if any(axis is None for axis in axes):
        raise InputError("its table of regions has no columns X and Y")
    return axes


def _shape(
    table: Any, row: Any, axes: list[Any], is_from_package: bool, is_from_zero: bool
) -> Shape:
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
    if (kind := ALIASES.get(kind, kind)) not in RADII:
        raise unknown("shape", given, RADII)
    if kind == "polygon":
        # It ends at a null, or where it returns to its first vertex.
        is_past = np.isnan(x + y) | np.append(False, (x[1:] == x[0]) & (y[1:] == y[0]))
        x, y = (each[: np.append(is_past, True).argmax()] for each in (x, y))
    if kind == "field":
        x, y = np.zeros((2, 1))
    points = {"polygon": max(x.size, 3), "rectangle": 2}.get(kind, 1)
    needed = ((x, points), (y, points), (radii, RADII[kind]), (angles, 2 * (kind == "pie")))
    if any(own.size < count or np.isnan(own[:count]).any() for own, count in needed):
        raise InputError(f"its {given} lacks some of its X, Y, R or ROTANG")
    if not np.all(np.abs(np.concatenate([x[:points], y[:points]])) < 1e30):
        raise InputError(f"its {given} lies at infinity")
    x, y = x[:points] + is_from_zero, y[:points] + is_from_zero
    angles = np.nan_to_num(angles) if angles.size else np.zeros(1)
    return Shape(kind, given.startswith("!"), x, y, np.nan_to_num(radii), angles)


def _is_angle(column: Any) -> bool:
    return bool(factor_to(parse_unit(column.unit), ANGLE))


def _own_plane(table: Any, axes: list[Any], planes: Planes) -> Plane | None:
    """That of a table which says where on the sky it is. A map without a WCS has only pixels."""
    from astropy.io.fits import Header

    if _is_angle(axes[0]):
        return planes.sky("galactic" if "L" in axes[0].name.upper() else "equatorial")
    header, numbers = table.header, [table.columns.names.index(own.name) + 1 for own in axes]
    is_on_sky = planes.geometry.nside or planes.geometry.wcs
    if word(header, f"TCTYP{numbers[0]}")[4:5] != "-" or not is_on_sky:
        return None
    own = Header([(key, header[key]) for key in ("EQUINOX",) if key in header])
    for axis, number in enumerate(numbers, 1):
        for key, tabled in _WCS_KEYS.items():
            if f"{tabled}{number}" in header:
                own[f"{key}{axis}"] = header[f"{tabled}{number}"]
        # The Chandra Source Catalog calls its axes XLON and XLAT, and names them beside that.
        if word(own, f"CTYPE{axis}")[:4] in ("XLON", "XLAT"):
            names = (
                word(header, f"TCNAM{number}") or [*word(header, "MFORM2").split(","), ""][axis - 1]
            )
            kind = next((k for k in ("RA--", "DEC-") if names.startswith(k.rstrip("-"))), None)
            own[f"CTYPE{axis}"] = (kind or own[f"CTYPE{axis}"][:4]) + own[f"CTYPE{axis}"][4:]
    own["RADESYS"] = word(header, "RADESYS", "RADECSYS") or "ICRS"
    kind = word(own, "CTYPE1")[:4].rstrip("-")
    if kind == "XLON":
        raise InputError(
            "its axes are XLON and XLAT, and it does not say which coordinates those are"
        )
    frame = stated_frame(own["RADESYS"] if kind == "RA" else kind, None)
    file = FilePixels(with_standard_angles(own).tostring(), frame, binning=0)
    return PixelPlane(planes.geometry, file, False)
