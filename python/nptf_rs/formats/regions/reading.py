"""Masks from region files."""

import os
import re
import warnings
from typing import Any

from ...arguments.doubts import keeps_doubts
from ...arguments.messages import import_extra, warn
from ...arguments.values import Flags
from ...errors import InputError
from ...runtime.files import as_path
from ...sky.maps import geometry_of, map_like
from ..decoding import decode
from ..opening import is_fits, opened
from .planes import Planes
from .tables import region_table, table_region
from .text import text_region

_CRTF_ANNOTATION = re.compile(r"(?m)^\s*[+-]?\s*(ann\s|(line|vector|text|symbol)\s*\[).*$")


@keeps_doubts()
def from_regions(
    pixels: Any, path: str | os.PathLike[str], *, nest: bool = False, frame: str = "galactic"
) -> Flags:
    """Masks what a DS9, CIAO, CRTF or FITS region file takes: its shapes, less those with a minus.

    If every shape has a minus, all else is included. A shape takes the pixels whose centers it
    holds, or the one that it lies in if it is too small for any. CRTF needs the `lat` extra.

    Image and physical coordinates are those of the file that `pixels` was read from, also after
    `rebin` or `resample`. To fit only within the regions, take `~` of the result. A shape that
    cannot be read is an error, and a file that misses the map gets a warning.

    In a FITS table, the shapes of one `COMPONENT` are intersected, the components are joined, and
    `!` means the outside of a shape. A table with its own WCS, or in degrees, fits any map.
    Otherwise it is in physical coordinates, or in the image's pixels from 0 if the `regions`
    package wrote the file. A warning says when the file does not tell which.

    Args:
        path: Of the region file.
    """
    planes = Planes(geometry_of(pixels, nest, frame))
    with opened(path := as_path(path)) as file:
        if is_fits(file):
            from astropy.io import fits

            with fits.open(file) as extensions:
                inside, meets = table_region(region_table(extensions, str(path)), planes, str(path))
        else:
            text = decode(file.read(), path, strict=False)
            is_crtf = text.lstrip().startswith("#CRTF")
            inside, meets = text_region(_as_ds9(text) if is_crtf else text, planes)
    if not meets:
        warn(
            f"the regions of {path} hold no pixel of the map. See that they are in the coordinates "
            "that the file says, and were drawn on this image"
        )
    return map_like(pixels, inside, planes.geometry)


def _as_ds9(crtf: str) -> str:
    library = import_extra("regions", "lat")
    with warnings.catch_warnings():
        # The library leaves out a shape that it cannot read or write, with only a warning.
        warnings.simplefilter("error", UserWarning)
        try:
            regions = library.Regions.parse(_CRTF_ANNOTATION.sub("", crtf), format="crtf")
            return "\n".join(
                own.serialize(format="ds9", precision=10).strip()
                + " # include=0" * (not own.meta.get("include", True))
                for own in regions
            )
        except Exception as error:
            raise InputError(f"one of its regions cannot be read: {error}") from None
