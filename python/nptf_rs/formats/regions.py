"""Masks from region files."""

import os
from typing import Any

import numpy as np

from ..arguments.messages import import_extra
from ..arguments.values import Flags
from ..errors import InputError
from ..runtime.files import as_path
from ..sky import frames
from ..sky.geometry import Geometry
from ..sky.maps import geometry_of, map_like
from .decoding import decode
from .opening import is_fits, opened


def from_regions(
    pixels: Any, path: str | os.PathLike[str], *, nest: bool = False, frame: str = "galactic"
) -> Flags:
    """Masks what a DS9, CRTF or FITS region file includes: its shapes, less those with a minus.

    If every shape has a minus, all else is included. It needs the `lat` extra.
    """
    geometry = geometry_of(pixels, nest, frame)
    regions = _read(path)
    has_plain = any(region.meta.get("include", True) for region in regions)
    included, excluded = np.full(geometry.size, not has_plain), np.zeros(geometry.size, dtype=bool)
    vectors = geometry.galactic_vectors().reshape(-1, 3)
    for region in regions:
        flags = included if region.meta.get("include", True) else excluded
        region.meta["include"] = True
        flags |= _inside(region, geometry, vectors)
    return map_like(pixels, included & ~excluded, geometry)


def _read(path: str | os.PathLike[str]) -> list[Any]:
    import warnings

    library, path = import_extra("regions", "lat"), as_path(path)
    with opened(path) as file, warnings.catch_warnings(record=True) as said:
        # The library skips a shape that it cannot read, with only a warning.
        warnings.simplefilter("always")
        if is_fits(file):
            regions = library.Regions.read(str(path), format="fits")
        else:
            text = decode(file.read(), path, strict=False)
            kind = "crtf" if text.lstrip().startswith("#CRTF") else "ds9"
            regions = library.Regions.parse(text, format=kind)
        for remark in (str(each.message) for each in said):
            if "skip" in remark.lower():
                raise InputError(f"one of its regions cannot be read: {remark}")
        regions = [each for each in regions if not type(each).__name__.startswith(("Text", "Line"))]
        if not regions:
            raise InputError("it holds no region with an area")
    return regions


def _inside(region: Any, geometry: Geometry, vectors: np.ndarray) -> Flags:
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
    flat = region.to_pixel(plane)
    reach = min(np.radians(0.01 * np.hypot(*flat.bounding_box.shape)), np.pi)
    near = np.flatnonzero(vectors @ center >= np.cos(reach) * np.linalg.norm(center))
    inside = np.zeros(geometry.size, dtype=bool)
    x, y = np.nan_to_num(plane.wcs_world2pix(*frames.lon_lat(vectors[near]), 0), nan=1e30)
    inside[near] = flat.contains(PixCoord(x, y))
    return inside
