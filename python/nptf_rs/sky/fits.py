"""FITS maps: healpy's tables, and the cubes and images of the gamma-astro-data-formats."""

import io
import re
import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._values import Floats, Integers, float_array
from ..errors import InputError, unknown, warn
from .choices import Band, Column, pick_band, pick_column
from .geometry import Geometry, nside_of

_FRAME_OF_WORD = {
    **dict.fromkeys(["G", "GAL", "GALACTIC", "GLON"], "galactic"),
    **dict.fromkeys(["C", "Q", "CEL", "CELESTIAL", "EQU", "EQUATORIAL"], "equatorial"),
    **dict.fromkeys(["ICRS", "FK5", "J2000", "RA"], "equatorial"),
    **dict.fromkeys(["E", "ECL", "ECLIPTIC", "ELON"], "ecliptic"),
}
_BAND_TABLES = ("BANDS", "EBOUNDS", "ENERGIES", "GTI")
_UNEQUAL_AREAS = 0.05


def read_fits_map(
    data: bytes,
    column: Column,
    band: Band,
    hdu: str | int | None,
    ordering: str | None,
    frame: str | None,
) -> tuple[Floats, Geometry]:
    with warnings.catch_warnings():
        # Astropy remarks on every header it tidies. A short file fails when its data are read.
        warnings.simplefilter("ignore", AstropyWarning)
        try:
            file = fits.open(io.BytesIO(data))
            chosen = _pick_extension(file, hdu)
            if chosen.is_image:
                return _read_image(chosen, band, ordering, frame)
            return _read_table(file, chosen, column, band, ordering, frame)
        except (TypeError, KeyError, fits.VerifyError) as error:
            raise InputError(f"it is damaged or cut off ({error})") from None


def _pick_extension(file: fits.HDUList, hdu: str | int | None) -> Any:
    if hdu is not None:
        candidates = [file[pick_column([extension.name for extension in file], hdu)]]
    else:
        candidates = [extension for extension in file if extension.name not in _BAND_TABLES]
    for extension in candidates:
        if extension.header.get("NAXIS", 0) > 0:
            return extension
    raise InputError("it holds no map" if hdu is None else f"its extension {hdu!r} holds no map")


def _stated_frame(word: str | None, given: str | None) -> str | None:
    word = (word or "").strip().upper()
    if word in ("", "UNKNOWN"):
        return given
    if word not in _FRAME_OF_WORD:
        if given is None:
            raise unknown("coordinate system", word, ["G", "C", "E"])
        return given
    if given not in (None, _FRAME_OF_WORD[word]):
        raise InputError(f"its header says the {_FRAME_OF_WORD[word]} frame, not the {given} one")
    return _FRAME_OF_WORD[word]


def _healpix_geometry(header: Any, nside: int, ordering: str | None, frame: str | None) -> Geometry:
    word = str(header.get("ORDERING", "")).strip().upper()
    stated = {"RING": "ring", "NEST": "nested", "NESTED": "nested", "": ordering}
    if word not in stated:
        raise unknown("ORDERING", word, ["RING", "NESTED"])
    frame = _stated_frame(header.get("COORDSYS"), frame)
    return Geometry.healpix(nside, stated[word] == "nested", frame)


def _read_table(
    file: fits.HDUList,
    table: Any,
    column: Column,
    band: Band,
    ordering: str | None,
    frame: str | None,
) -> tuple[Floats, Geometry]:
    header, rows = table.header, table.data
    names = {name.upper(): name for name in rows.names}
    index = names.get("PIX") or names.get("PIXEL")
    scheme = str(header.get("INDXSCHM", "")).strip().upper()
    maps = [name for name in rows.names if name != index]
    # The BANDS table outranks the header, since bands may differ in resolution.
    band_table = next((e for e in file if e.name == header.get("BANDSHDU", "BANDS")), None)
    has_nsides = band_table is not None and "NSIDE" in getattr(band_table.data, "names", ())
    nsides = list(band_table.data["NSIDE"]) if band_table is not None and has_nsides else []
    geometries = []

    def place(which: int, values: Floats, pixels: Integers | None) -> Floats:
        nside = nsides[which] if which < len(nsides) else header.get("NSIDE")
        if nside is None and (pixels is not None or not (nside := nside_of(values.size))):
            raise InputError("it is not a HEALPix table: it has no NSIDE")
        geometries.append(geometry := _healpix_geometry(header, int(nside), ordering, frame))
        return _whole_map(header, scheme, geometry, values, pixels)

    def read(name: str) -> Floats:
        values = float_array(rows[name], f"column {name}").ravel()
        null = table.columns[name].null
        return values if null in (None, "") else np.where(values == null, np.nan, values)

    pixels = None if index is None else np.asarray(rows[index], dtype=np.int64).ravel()
    if scheme == "SPARSE" and pixels is not None:
        channels = read(names["CHANNEL"]) if "CHANNEL" in names else np.zeros(len(rows))
        bands = max(len(nsides), int(channels.max(initial=0)) + 1)
        entries = read(names["VALUE"])
        values = pick_band(
            bands, band, lambda b: place(b, entries[channels == b], pixels[channels == b])
        )
    elif column is None and (
        band is not None or re.match(r"(CHANNEL|BIN|ENERGY)\d", maps[0].upper())
    ):
        values = pick_band(len(maps), band, lambda b: place(b, read(maps[b]), pixels))
    elif band is not None:
        raise InputError(
            "a table's bands are its columns: choose with `band` or `column`, not both"
        )
    else:
        which = pick_column(maps, column)
        values = place(which, read(maps[which]), pixels)
    return values, geometries[0]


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


def _read_image(
    image: Any, band: Band, ordering: str | None, frame: str | None
) -> tuple[Floats, Geometry]:
    from astropy.wcs import WCS
    from astropy.wcs.utils import proj_plane_pixel_area

    values = float_array(image.data, "the image")
    if values.ndim == 1 and (nside := nside_of(values.size)):
        return values, _healpix_geometry(image.header, nside, ordering, frame)
    cube = values.reshape(-1, *values.shape[-2:])
    values = pick_band(len(cube), band, cube.__getitem__)
    wcs = WCS(image.header).celestial
    if wcs.naxis != 2:
        return values, Geometry(values.shape, frame=frame)
    frame = _stated_frame(wcs.wcs.lngtyp, frame)
    nominal = proj_plane_pixel_area(wcs) * np.radians(1) ** 2
    areas = _pixel_areas(wcs, values.shape)
    if areas.size and np.ptp(areas) > _UNEQUAL_AREAS * areas.mean():
        warn(
            f"this image's pixels differ in area by {np.ptp(areas) / areas.mean():.0%}, but the "
            "PSF table and the intensities take them to be equal"
        )
    area = float(areas.mean() if areas.size else nominal)
    return values, Geometry(values.shape, None, False, frame, area, wcs.to_header_string())


def _pixel_areas(wcs: Any, shape: tuple[int, ...]) -> Floats:
    """The solid angles of a sample of pixels that lie on the sky."""
    y, x = np.meshgrid(*(np.linspace(0, length - 1, 9) for length in shape))

    def step(dx: float, dy: float) -> Floats:
        ahead, behind = wcs.pixel_to_world(x + dx, y + dy), wcs.pixel_to_world(x - dx, y - dy)
        return (ahead.cartesian - behind.cartesian).xyz.value

    areas = np.linalg.norm(np.cross(step(0.5, 0), step(0, 0.5), axis=0), axis=0)
    return areas[np.isfinite(areas)]
