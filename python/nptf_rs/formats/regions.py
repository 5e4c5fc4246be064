"""Masks from region files."""

import functools
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import import_extra
from ..arguments.values import Flags, Floats
from ..errors import InputError
from ..runtime.files import as_path
from ..sky import frames
from ..sky.geometry import Geometry
from ..sky.maps import geometry_of, map_like
from .decoding import decode
from .opening import is_fits, opened

_DS9_ANNOTATIONS = ("global", "text", "line", "vector", "ruler", "compass", "projection", "segment")
_DS9_UNKNOWN_FRAMES = re.compile(r"physical|linear|amplifier|detector|tile|wcs[0a-z]?")
_DS9_TEXT = re.compile(r"""\{[^}]*\}|=\s*"[^"]*"|=\s*'[^']*'""")
_CRTF_ANNOTATION = re.compile(r"(?m)^\s*[+-]?\s*(ann\s|(line|vector|text|symbol)\s*\[).*$")


@keeps_doubts()
def from_regions(
    pixels: Any, path: str | os.PathLike[str], *, nest: bool = False, frame: str = "galactic"
) -> Flags:
    """Masks what a DS9, CRTF or FITS region file includes: its shapes, less those with a minus.

    If every shape has a minus, all else is included. DS9 and CRTF need the `lat` extra.

    To fit only within the regions, take `~` of the result. A shape that cannot be read is an error.

    In a FITS table, the shapes of one `COMPONENT` are intersected, the components are joined, and
    `!` means the outside of a shape. A table with its own WCS, or in degrees, fits any map.
    Otherwise it is in the image's pixels. Those count from 1, or from 0 if the `regions` package
    wrote the file, and a warning says when the file does not tell which.

    Args:
        path: Of the region file.
    """
    geometry = geometry_of(pixels, nest, frame)
    with opened(path := as_path(path)) as file:
        if is_fits(file):
            from astropy.io import fits

            from .fits.regions import fits_region

            with fits.open(file) as extensions:
                inside = fits_region(extensions, geometry, str(path))
        else:
            inside = _included(_parsed(decode(file.read(), path, strict=False)), geometry)
    return map_like(pixels, inside, geometry)


def _included(regions: list[Any], geometry: Geometry) -> Flags:
    has_plain = any(region.meta.get("include", True) for region in regions)
    included, excluded = np.full(geometry.size, not has_plain), np.zeros(geometry.size, dtype=bool)
    vectors = functools.cache(lambda: geometry.galactic_vectors().reshape(-1, 3))
    for region in regions:
        flags = included if region.meta.get("include", True) else excluded
        region.meta["include"] = True
        flags |= _inside(region, geometry, vectors)
    return included & ~excluded


def _parsed(text: str) -> list[Any]:
    library, is_crtf = import_extra("regions", "lat"), text.lstrip().startswith("#CRTF")
    with warnings.catch_warnings(record=True) as said:
        # The library leaves out a shape that it cannot read, with only a warning.
        warnings.simplefilter("always", UserWarning)
        try:
            regions = library.Regions.parse(
                _CRTF_ANNOTATION.sub("", text) if is_crtf else "\n".join(_ds9_lines(text)),
                format="crtf" if is_crtf else "ds9",
            )
        except Exception as error:
            raise InputError(f"one of its regions cannot be read: {error}") from None
    for remark in (str(each.message) for each in said if issubclass(each.category, UserWarning)):
        raise InputError(f"one of its regions cannot be read: {remark}")
    if not regions:
        raise InputError("it holds no region with an area")
    return list(regions)


def _ds9_lines(text: str) -> Iterator[str]:
    """The frames and the shapes with an area, and of their properties only whether they exclude."""
    unknown_frame = None
    for line in text.split("\n"):
        if line.lstrip().startswith("#"):
            continue
        for command in _DS9_TEXT.sub("=", line).split(";"):
            shape, _, properties = command.strip().partition("#")
            name = re.match(r"[+-]?\s*([a-z0-9]*)", shape.lower())[1]  # type: ignore[index]
            if not shape or name in _DS9_ANNOTATIONS:
                continue
            if _DS9_UNKNOWN_FRAMES.fullmatch(name):
                unknown_frame = name
            elif name == shape.strip().lower():
                unknown_frame = None
                yield name
            elif unknown_frame:
                raise InputError(
                    f"its {name} is in {unknown_frame} coordinates, which cannot be read: save the "
                    "regions in sky or image coordinates"
                )
            else:
                is_excluded = re.search(r"(?i)\binclude\s*=\s*0", properties)
                yield f"-{shape.lstrip('+-')}" if is_excluded else shape


def _inside(region: Any, geometry: Geometry, centers: Callable[[], Floats]) -> Flags:
    from astropy.wcs import WCS
    from regions import PixCoord, PixelRegion

    if isinstance(region, PixelRegion):
        if len(geometry.shape) != 2:
            raise InputError("a region in image coordinates needs an image: save it in sky ones")
        rows, columns = np.indices(geometry.shape).reshape(2, -1)
        return region.contains(PixCoord(columns, rows))
    # Each shape is laid on a plane about its own center: one that keeps distances from there, or
    # for a polygon one that keeps great circles straight.
    is_polygon = hasattr(region, "vertices")
    points = (region.vertices if is_polygon else region.center).galactic
    center = frames.directions(points.l.deg, points.b.deg).reshape(-1, 3).mean(axis=0)
    plane, kind = WCS(naxis=2), "TAN" if is_polygon else "ARC"
    plane.wcs.ctype, plane.wcs.cdelt = [f"GLON-{kind}", f"GLAT-{kind}"], [-0.01, 0.01]
    plane.wcs.crval = frames.lon_lat(center)
    if type(region).__name__.startswith("Point"):
        return np.arange(geometry.size) == geometry.pixels_at(center[None])[0]
    flat, vectors = region.to_pixel(plane), centers()
    reach = min(np.radians(0.01 * np.hypot(*flat.bounding_box.shape)), np.pi)
    near = np.flatnonzero(vectors @ center >= np.cos(reach) * np.linalg.norm(center))
    inside = np.zeros(geometry.size, dtype=bool)
    x, y = np.nan_to_num(plane.wcs_world2pix(*frames.lon_lat(vectors[near]), 0), nan=1e30)
    inside[near] = flat.contains(PixCoord(x, y))
    return inside
