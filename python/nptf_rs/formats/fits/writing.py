"""Writing a map as FITS."""

import gzip
import io
import os

import numpy as np

from ...arguments.units import is_known
from ...errors import InputError
from ...runtime.files import as_path, write_new
from ...sky.geometry import FilePixels
from ...sky.skymap import SkyMap
from .headers import PHYSICAL_KEYS

_COORDSYS = {"galactic": "GAL", "equatorial": "CEL", "ecliptic": "E", "supergalactic": "SGAL"}


def write_fits(values: SkyMap, path: str | os.PathLike[str], overwrite: bool) -> None:
    if (path := as_path(path)).exists() and not overwrite:
        raise InputError(f"{path} exists: pass overwrite=True to replace it")
    data = to_fits(values)
    write_new(path, gzip.compress(data, 6) if path.suffix == ".gz" else data)


def to_fits(values: SkyMap) -> bytes:
    from astropy.io import fits

    geometry = values.geometry
    # Single precision would round an exposure, and a mask has no room for a gap.
    array = np.where(values.gaps, np.nan, values.values.astype(np.float64))
    unit = values.unit
    unit = "" if unit is None else str(unit) if not is_known(unit) else unit.to_string("generic")
    if values.nside is None:
        hdu = fits.PrimaryHDU(array, fits.Header.fromstring((geometry and geometry.wcs) or ""))
        hdu.header["BUNIT"] = unit
        if (
            (own := geometry and geometry.file)
            and own.binning
            and own.physical != FilePixels.physical
        ):
            physical = np.array(own.physical) / own.binning
            physical[4:] += 0.5 - 0.5 / own.binning
            hdu.header.update(zip(PHYSICAL_KEYS, physical.tolist(), strict=True))
    else:
        column = fits.Column("VALUE", "D", unit, array=array)
        hdu = fits.BinTableHDU.from_columns([column], name="SKYMAP")
        hdu.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED" if values.nest else "RING")
        hdu.header.update(NSIDE=values.nside, FIRSTPIX=0, LASTPIX=array.size - 1)
        hdu.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
        if values.frame is not None:
            hdu.header["COORDSYS"] = _COORDSYS.get(values.frame, "FK4")
    if values.energies is not None:
        hdu.header.update(E_MIN=values.energies[0], E_MAX=values.energies[1], EUNIT="GeV")
    hdu.writeto(file := io.BytesIO())
    return file.getvalue()
