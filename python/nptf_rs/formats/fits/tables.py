"""HEALPix tables: healpy's, GALPROP's, and those of the gamma-astro-data-formats."""

import re
from typing import Any

import numpy as np

from ...arguments.messages import unknown
from ...arguments.values import Floats, Integers, float_array
from ...errors import InputError
from ...sky.geometry import Geometry, check_size, nside_of
from ..choices import Band, Column, pick_column
from .headers import column_of, healpix_frame, with_marked_gaps, word

_KEYWORDS = ("NSIDE", "ORDERING", "PIXTYPE", "INDXSCHM", "HPX_CONV")
IS_A_LIST = "it is a list of photons, not a map: nptf_rs.lat or bin_events can bin such events"
_POSITIONS = ("RA", "RAJ2000", "GLON", "L", "TIME")


def says_healpix(header: Any) -> bool:
    return bool(word(header, *_KEYWORDS))


def lists_photons(hdu: Any) -> bool:
    return not hdu.is_image and "EVENTS" in (hdu.name, word(hdu.header, "HDUCLAS1"))


def healpix_geometry(header: Any, nside: int, ordering: str | None, frame: str | None) -> Geometry:
    name = word(header, "ORDERING")
    stated = {"RING": "ring", "NEST": "nested", "NESTED": "nested", "": ordering}
    if name not in stated:
        raise unknown("ORDERING", name, ["RING", "NESTED"])
    check_size(12 * nside**2, f"filled out to the whole sky at nside {nside}, it has")
    return Geometry.healpix(nside, stated[name] == "nested", healpix_frame(header, frame))


class Table:
    """`header` is the table's, laid over the file's first."""

    def __init__(
        self, hdu: Any, header: Any, band_table: Any, column: Column, band: Band, place: Any
    ) -> None:
        self.hdu, self.header, self.place = hdu, header, place
        self._refuse_lists()
        rows, self.scheme = hdu.data, word(header, "INDXSCHM")
        index = column_of(hdu, "PIX", "PIXEL", "IPIX")
        self.pixels = None if index is None else np.asarray(rows[index.name], np.int64).ravel()
        names = (
            [c.name for c in hdu.columns if c is not index and c.format.repeat]
            if (type(hdu).__name__ == "BinTableHDU")
            else [c.name for c in hdu.columns if c is not index]
        )
        # The BANDS table outranks the header, since bands may differ in resolution.
        nsides = column_of(band_table, "NSIDE")
        self.nsides = [] if nsides is None else list(band_table.data[nsides.name])
        self.channels: Floats | None = None
        self.is_vector = False
        if self.scheme == "SPARSE" and self.pixels is not None:
            channel, self.names = column_of(hdu, "CHANNEL"), [column_of(hdu, "VALUE").name]
            self.channels = np.zeros(len(rows)) if channel is None else self._read(channel.name)
            listed = 0 if band_table is None else len(band_table.data)
            self.bands = max(listed, int(self.channels.max(initial=0)) + 1)
            return
        is_cube = band is not None or re.match(r"(?i)(CHANNEL|BIN|ENERGY)_?\d", "".join(names[:1]))
        self.names = names if column is None and is_cube else [names[pick_column(names, column)]]
        cells = rows[self.names[0]]
        self.is_vector = len(self.names) == 1 and cells.ndim == 2 and self._is_row_a_pixel(cells)
        self.bands = cells.shape[1] if self.is_vector else len(self.names)
        if column is not None and band is not None and not self.is_vector:
            raise InputError(
                "a table's bands are its columns: choose with `band` or `column`, not both"
            )
        if column is not None and len(self.nsides) == len(names):
            self.nsides = [self.nsides[names.index(self.names[0])]]

    def _refuse_lists(self) -> None:
        if lists_photons(self.hdu):
            raise InputError(IS_A_LIST)
        if word(self.header, "ORDERING") == "NUNIQ":
            raise InputError(
                "it is a multi-order (NUNIQ) HEALPix map, whose pixels differ in size: flatten it "
                "to one nside first"
            )
        if not says_healpix(self.header) and column_of(self.hdu, *_POSITIONS) is not None:
            raise InputError("it has no NSIDE, and is a list of photons or sources, not a map")

    def _is_row_a_pixel(self, cells: np.ndarray) -> bool:
        """healpy puts 1,024 pixels in a row, and GALPROP one pixel with all its energies."""
        if self.pixels is not None:
            return self.pixels.size == len(cells)
        if "NSIDE" in self.header or self.nsides:
            return 12 * int(self.header.get("NSIDE") or self.nsides[0]) ** 2 == len(cells)
        if nside_of(len(cells)) and nside_of(cells.size) and cells.shape[1] != 1024:
            raise InputError("it has no NSIDE, so its rows may hold many pixels or many energies")
        return not nside_of(cells.size)

    def unit(self, band: int) -> str | None:
        name = self.names[min(band, len(self.names) - 1)]
        return self.hdu.columns[name].unit or self.header.get("BUNIT")

    def _read(self, name: str, part: Any = ...) -> Floats:
        column, cells = self.hdu.columns[name], np.asarray(self.hdu.data[name][part])
        values = float_array(cells, f"column {name}").ravel()
        null = column.null if isinstance(column.null, int) else None
        mark = None if null is None else null * (column.bscale or 1) + (column.bzero or 0)
        return with_marked_gaps(values, self.header, cells.dtype.kind != "f", mark)

    def read(self, band: int) -> tuple[Floats, Geometry]:
        pixels = self.pixels
        nside = self.nsides[band] if band < len(self.nsides) else self.header.get("NSIDE")
        if nside is None and pixels is None:
            nside = nside_of(
                self.hdu.data[self.names[0]].size // (self.bands if self.is_vector else 1)
            )
        if nside is None:
            raise InputError("it is not a HEALPix table: it has no NSIDE")
        geometry = healpix_geometry(self.header, int(nside), *self.place)
        if self.channels is not None and pixels is not None:
            is_own = self.channels == band
            values, pixels = self._read(self.names[0], is_own), pixels[is_own]
        elif self.is_vector:
            values = self._read(self.names[0], (slice(None), band))
        else:
            values = self._read(self.names[band])
        return _whole_map(self.header, self.scheme, geometry, values, pixels), geometry


def _whole_map(
    header: Any, scheme: str, geometry: Geometry, values: Floats, pixels: Integers | None
) -> Floats:
    if pixels is None:
        first = int(header.get("FIRSTPIX", 0))
        is_range = header.get("LASTPIX") == first + values.size - 1
        if values.size == geometry.size:
            return values
        if not is_range:
            raise InputError(f"it has {values.size:,} values for {geometry.describe()}")
        pixels = np.arange(first, first + values.size)
    if scheme == "LOCAL":
        region = _region(header, geometry)
        pixels = np.where(
            (pixels >= 0) & (pixels < region.size), region.take(pixels, mode="clip"), -1
        )
    if pixels.size != values.size or ((pixels < 0) | (pixels >= geometry.size)).any():
        raise InputError(f"its pixel numbers do not fit {geometry.describe()}")
    if np.unique(pixels).size < pixels.size:
        raise InputError("it lists a pixel twice")
    whole = np.full(geometry.size, np.nan)
    if scheme == "SPARSE":
        # A sparse map leaves out the zeros of its region, which are data.
        whole[_region(header, geometry)] = 0.0
        if np.isnan(whole[pixels]).any():
            raise InputError(f"it has pixels outside its region {header['HPX_REG']}")
    whole[pixels] = values
    return whole


def _region(header: Any, geometry: Geometry) -> Integers:
    """The pixels of HPX_REG in rising order, or all of them."""
    import healpy

    text = str(header.get("HPX_REG") or "").strip()
    if text.upper() in ("", "NONE"):
        return np.arange(geometry.size)
    kind, *words = re.split(r"\s*[(),]\s*", text.upper().rstrip(")"))
    if (kind, len(words)) in (("DISK", 3), ("DISK_INC", 4)):
        center = healpy.ang2vec(float(words[0]), float(words[1]), lonlat=True)
        overlap = {"inclusive": True, "fact": int(words[3])} if kind == "DISK_INC" else {}
        radius = np.radians(float(words[2]))
        return np.sort(
            healpy.query_disc(geometry.nside, center, radius, nest=geometry.nest, **overlap)
        )
    if (kind, len(words)) == ("HPX_PIXEL", 3):
        centers = healpy.pix2vec(geometry.nside, np.arange(geometry.size), geometry.nest)
        parents = healpy.vec2pix(2 ** int(words[1]), *centers, nest=words[0] == "NESTED")
        return np.flatnonzero(parents == int(words[2]))
    raise InputError(f"its region {text!r} is not DISK, DISK_INC or HPX_PIXEL")
