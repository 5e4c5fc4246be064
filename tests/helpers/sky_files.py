"""Small FITS files for the tests of maps."""

import numpy as np
from astropy.io import fits

import nptf_rs as nptf


def image(values, step, projection="CAR", axes=("GLON", "GLAT"), center=(0, 0), **cards):
    hdu = fits.PrimaryHDU(values)
    for i, (axis, value, sign) in enumerate(zip(axes, center, (-1, 1), strict=True), 1):
        hdu.header[f"CTYPE{i}"], hdu.header[f"CRVAL{i}"] = f"{axis:-<5}{projection}", value
        hdu.header[f"CDELT{i}"], hdu.header[f"CRPIX{i}"] = sign * step, (values.shape[-i] + 1) / 2
    hdu.header.update(cards)
    return hdu


def physical(binning, corner):
    """The keywords of an image whose first pixel begins at `corner` on both physical axes."""
    scales = {"LTM1_1": 1 / binning, "LTM2_2": 1 / binning}
    return scales | dict.fromkeys(("LTV1", "LTV2"), 0.5 - corner / binning)


def response(path, rows, kind="FULL"):
    """With bins of 10 eV from 0.1 keV. Each row is spread over three channels."""
    edges, count = 0.1 + 0.01 * np.arange(len(rows) + 1), len(rows)
    columns = {"ENERG_LO": (edges[:-1], {"unit": "keV"}), "ENERG_HI": (edges[1:], {"unit": "keV"})}
    columns |= {"N_GRP": [1] * count, "F_CHAN": range(count), "N_CHAN": [3] * count}
    columns["MATRIX"] = np.outer(rows, [0.25, 0.5, 0.25, 99])
    return write(path, table(columns, "SPECRESP MATRIX", HDUCLAS3=kind))


def table(columns, name="SKYMAP", **cards):
    """Each column is its values, or those and the other arguments of `fits.Column`."""
    listed = []
    for key, given in columns.items():
        values, options = given if isinstance(given, tuple) else (given, {})
        values = np.asarray(values)
        kind = f"{np.prod(values.shape[1:], dtype=int)}{'D' if values.dtype.kind == 'f' else 'K'}"
        listed.append(fits.Column(key, array=values, **{"format": kind} | options))
    hdu = fits.BinTableHDU.from_columns(listed, name=name)
    hdu.header.update(cards)
    return hdu


def write(path, *extensions):
    start = [] if isinstance(extensions[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*start, *extensions]).writeto(path, overwrite=True)
    return path


def stored(folder, *extensions, **options):
    """The map that such a file gives."""
    path = folder / f"map_{len(list(folder.iterdir()))}.fits"
    return nptf.read_map(write(path, *extensions), **options)


def healpix(folder, values, unit=None, **cards):
    nside = int(np.sqrt(len(values) / 12))
    cards = {"NSIDE": nside, "ORDERING": "RING"} | cards
    return stored(folder, table({"VALUE": (values, {"unit": unit})}, **cards))
