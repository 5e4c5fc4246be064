"""FITS images and cubes."""

import math
from typing import Any

import numpy as np

from ...arguments.messages import warn
from ...arguments.values import Floats, float_array
from ...errors import InputError
from ...sky.geometry import FilePixels, Geometry, check_size, nside_of
from ...sky.projection import projection
from .headers import column_of, physical_of, stated_frame, with_marked_gaps, with_standard_angles
from .tables import healpix_geometry


class Image:
    def __init__(self, hdu: Any, header: Any, band_table: Any, place: Any) -> None:
        self.hdu, self.header, self.band_table, self.place = hdu, header, band_table, place
        shape = hdu.shape
        self.wcs = None if len(shape) == 1 else _celestial(hdu.header)
        # In NumPy's order. The sky need not be on a file's first two axes.
        self.sky_axes = [len(shape) - 1 - axis for axis in _sky_axes(hdu.header, len(shape))][::-1]
        self.other_lengths = [n for axis, n in enumerate(shape) if axis not in self.sky_axes]
        self.bands = math.prod(self.other_lengths)
        check_size(math.prod(shape) // max(self.bands, 1))

    def unit(self, band: int) -> str | None:
        return self.header.get("BUNIT")

    def read(self, band: int) -> tuple[Floats, Geometry]:
        places = iter(np.unravel_index(band, self.other_lengths or [1]))
        axes = range(len(self.hdu.shape))
        key = tuple(slice(None) if axis in self.sky_axes else int(next(places)) for axis in axes)
        stored = self.hdu.section[key]
        values = with_marked_gaps(
            float_array(stored, "the image"), self.header, stored.dtype.kind != "f", self._blank()
        )
        if values.ndim == 1 and (nside := nside_of(values.size)):
            return values, healpix_geometry(self.header, nside, *self.place)
        physical = physical_of(self.hdu.header)
        if self.wcs is None:
            file = FilePixels(physical=physical) if values.ndim == 2 else None
            return values, Geometry(values.shape, frame=self.place[1], file=file)
        wcs = self.wcs.deepcopy()
        if (size := self._of_band("NPIX", band)) is not None:
            values = values[: int(size[1]), : int(size[0])]
        if (step := self._of_band("CDELT", band)) is not None:
            wcs.wcs.cdelt = np.copysign(step, wcs.wcs.cdelt)
        if (center := self._of_band("CRPIX", band)) is not None:
            wcs.wcs.crpix = center
        _recenter(wcs, values.shape)
        name = wcs.wcs.radesys if wcs.wcs.lngtyp == "RA" else wcs.wcs.lngtyp
        frame, text = stated_frame(name, self.place[1]), wcs.to_header_string(relax=bool(wcs.sip))
        area = projection(text, frame).typical_area(values.shape)
        file = FilePixels(text, frame, physical)
        return values, Geometry(values.shape, None, False, frame, area, text, file=file)

    def _blank(self) -> float | None:
        """Some versions of Astropy miss it among unsigned integers. Among floats it is not
        standard, and one of zero is taken for a leftover."""
        header, blank = self.header, self.header.get("BLANK")
        if not isinstance(blank, int | float) or (header["BITPIX"] < 0 and not blank):
            return None
        return blank * header.get("BSCALE", 1) + header.get("BZERO", 0)

    def _of_band(self, name: str, band: int) -> Floats | None:
        """Bands of unlike sizes each lie in a corner of the cube, and a table has their pixels."""
        column = column_of(self.band_table, name)
        return None if column is None else np.resize(self.band_table.data[column.name][band], 2)


def _recenter(wcs: Any, shape: tuple[int, ...]) -> None:
    """The standard ends a cylindrical projection 180° from its reference pixel, and a plate carrée
    90° above and below it. A map that runs on past that has its reference moved, and no pixel."""
    own = wcs.wcs
    lon, lat, steps = own.lng, own.lat, wcs.pixel_scale_matrix
    kind = own.ctype[lon][5:8]
    if kind not in ("CAR", "CEA", "MER") or steps[0, 1] or steps[1, 0]:
        return
    steps, lengths = steps.diagonal(), np.array(shape[::-1])
    reaches = np.abs(steps * (np.array([[1, 1], lengths]) - own.crpix)).max(axis=0)
    is_spilling = reaches[lon] > 180.0001 or (kind == "CAR" and reaches[lat] > 90.0001)
    if not is_spilling or (own.crval[lat] and kind != "CAR"):
        return
    if own.crval[lat]:
        warn(
            f"a plate carrée with its reference at latitude {own.crval[lat]:g}° is tilted by the "
            "standard, but this one would then run off the sky. It was read as an upright one"
        )
    center, place = own.crpix.copy(), own.crval.copy()
    center[lon], center[lat] = (lengths[lon] + 1) / 2, center[lat] - place[lat] / steps[lat]
    place[lon], place[lat] = (place[lon] + steps[lon] * (center[lon] - own.crpix[lon])) % 360, 0
    own.crpix, own.crval, own.lonpole, own.latpole = center, place, 0.0, 90.0


def _sky_axes(header: Any, count: int) -> list[int]:
    kinds = [str(header.get(f"CTYPE{axis + 1}", ""))[:4].upper() for axis in range(count)]
    found = [i for i, k in enumerate(kinds) if k in ("RA--", "DEC-") or k[1:] in ("LON", "LAT")]
    return found if len(found) == 2 else [0, 1][:count]


def _celestial(header: Any) -> Any:
    """`None` if the header does not place the image."""
    from astropy.wcs import WCS

    if any(key in header for key in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")):
        raise InputError(
            "its WCS has tables of distortions, which are not read: reproject it first"
        )
    header, axes = with_standard_angles(header), _sky_axes(header, header["NAXIS"])
    # The other axes play no part, and are often written wrongly.
    for axis in set(range(max(header["NAXIS"], header.get("WCSAXES", 0)))) - set(axes):
        for key in ("CTYPE", "CUNIT", "CDELT"):
            header.remove(f"{key}{axis + 1}", ignore_missing=True)
    try:
        wcs = WCS(header, naxis=[axis + 1 for axis in axes])
        return wcs if wcs.has_celestial else None
    except (ValueError, KeyError, MemoryError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"its WCS, which places it on the sky, is not valid: {cause}") from None
