"""Counts, exposure and diffuse cubes, and isotropic spectra, on a fit's pixels."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.units import COUNTS, EXPOSURE, INTENSITY, factor_of, factor_to
from ..arguments.values import Floats
from ..errors import InputError
from ..formats.decoding import decode
from ..formats.fits.cube import MOST_COUNTS, Cube, are_counts
from ..formats.fits.cuts import recorded_energies
from ..formats.fits.headers import column_of, word
from ..formats.opening import UnreadableError, is_fits, opened, opened_fits
from ..formats.text import read_text_map
from ..sky import SkyMap
from ..sky.geometry import Geometry
from ..sky.maps import cover_of
from ..sky.overlaps import Averager
from .band import ROUNDING, Band, Planes
from .description import Description

_PER_MEV = f"{INTENSITY} MeV-1"
_MEV_IN_GEV = 1000
_COUNTS, _EXPOSURE, _DIFFUSE = "a counts cube", "an exposure cube", "a diffuse model"
# A second of the LAT's is a thousand cm² s, and the Galactic plane at 30 MeV has 1e-4 per MeV.
_LEAST_EXPOSURE, _MOST_INTENSITY = 100.0, 0.01


def _cube(extensions: Any, path: Path, name: str) -> Cube:
    """A gammapy dataset keeps each under its `name`."""
    tables = [each for each in extensions if not each.is_image]
    if any(column_of(each, "PSF") for each in tables):
        raise InputError("it is a table of the PSF, from gtpsf, and not a cube of maps")
    hdu = name if name in [each.name for each in extensions] else None
    return Cube(extensions, None, None, hdu, (None, None), str(path))


def _energies(cube: Cube) -> Floats:
    if cube.energies is None:
        raise InputError("it does not state the energies of its maps")
    return cube.energies.ends


def _check_kind(cube: Cube, sample: SkyMap, wanted: str) -> None:
    """A unit outranks the size of the values."""
    units = {_COUNTS: COUNTS, _EXPOSURE: EXPOSURE, _DIFFUSE: _PER_MEV}
    positive = sample.values[sample.values > 0]
    kind = next(
        (k for k, unit in units.items() if sample.unit and factor_to(sample.unit, unit)), None
    )
    if kind is None and positive.size:
        typical, has_bands = np.median(positive), not (cube.energies and cube.energies.are_planes)
        if word(cube.header, "CREATOR") == "GTBIN" or (has_bands and are_counts(positive)):
            kind = _COUNTS
        elif typical > (MOST_COUNTS if wanted == _COUNTS else _LEAST_EXPOSURE):
            kind = _EXPOSURE
        elif typical < _MOST_INTENSITY and not (has_bands and positive.max() > _MOST_INTENSITY):
            kind = _DIFFUSE
        elif has_bands and wanted != _COUNTS:
            kind = "a cube of expected counts"
    if kind not in (None, wanted):
        size = f", with values near {np.median(positive):.2g}" if positive.size else ""
        raise InputError(f"it looks like {kind}{size}, but it was given as {wanted}")


def read_geometry(path: Path) -> SkyMap | None:
    """A map with the pixels of a dataset's counts, if that is what the file is."""
    with opened(path) as file:
        if not is_fits(file):
            return None
    with opened_fits(path) as extensions:
        is_dataset = "COUNTS" in [each.name for each in extensions]
        return _cube(extensions, path, "COUNTS").read(0) if is_dataset else None


def read_counts(path: Path, band: Band) -> tuple[SkyMap, Description]:
    with opened_fits(path) as extensions:
        cube = _cube(extensions, path, "COUNTS")
        low, high = _energies(cube).T
        if np.any(low == high):
            _check_kind(cube, cube.read(0), _COUNTS)
            raise InputError("its maps are at single energies, so it is not a counts cube")
        band.check_within(low.min(), high.max())
        band.check_within(*recorded_energies(cube.header), "its photons were cut to")
        inside = (low > band.low * (1 - ROUNDING)) & (high < band.high * (1 + ROUNDING))
        if abs(np.log(high / low)[inside].sum() - np.log(band.high / band.low)) > 4 * ROUNDING:
            edges = ", ".join(f"{edge:.6g}" for edge in np.union1d(low, high.max()))
            raise InputError(f"no run of its bands is {band}. Their edges are {edges} GeV")
        chosen = np.flatnonzero(inside).tolist()
        _check_kind(cube, cube.read(chosen[0]), _COUNTS)
        counts = cube.read(chosen)
        factor_of(counts.unit, COUNTS, "it")
        if "MASK_SAFE" in [each.name for each in extensions]:
            counts = _where_safe(counts, _cube(extensions, path, "MASK_SAFE"), chosen)
        return counts, Description.of(extensions, cube.header, "counts cube", path)


def _where_safe(counts: SkyMap, mask: Cube, bands: list[int]) -> SkyMap:
    """A new dataset's mask is false everywhere, until something fills it."""
    planes = np.array([mask.read(band).values > 0 for band in range(mask.source.bands)])
    if not planes.any():
        return counts
    gaps = counts.gaps | ~planes[bands if len(planes) > 1 else [0]].all(axis=0)
    return counts.with_values(np.where(gaps, np.nan, counts.values), gaps=gaps)


def read_exposure(path: Path, band: Band, target: Geometry) -> tuple[Planes, Description]:
    """In cm² s."""
    with opened_fits(path) as extensions:
        cube = _cube(extensions, path, "EXPOSURE")
        planes = _planes(cube, band, target, _EXPOSURE, EXPOSURE, 1)
        return planes, Description.of(extensions, cube.header, "exposure", path)


def read_intensity(path: Path, band: Band, target: Geometry) -> Planes:
    """In photons / cm² / s / sr / GeV, from a cube or from columns of MeV and intensity per MeV."""
    with opened(path) as file:
        if is_fits(file):
            from astropy.io import fits

            with fits.open(file, lazy_load_hdus=False) as extensions:
                cube = _cube(extensions, path, "")
                return _planes(cube, band, target, _DIFFUSE, _PER_MEV, _MEV_IN_GEV)
        if path.suffix.lower() in (".fits", ".fit"):
            raise UnreadableError("it is not a FITS file")
        text = decode(file.read(), path, strict=False)
        (energies, energy_unit), (values, unit) = (
            read_text_map(text, i, is_map=False) for i in (0, 1)
        )
        energies = energies * factor_of(energy_unit, "MeV", "its first column") / _MEV_IN_GEV
        values = values * factor_of(unit, _PER_MEV, "its second column") * _MEV_IN_GEV
        needed = Planes.needed(energies, band)
        if not np.all(np.isfinite(values[needed]) & (values[needed] >= 0)):
            raise InputError(f"it has an intensity that is missing or negative within {band}")
        return Planes(energies[needed], values[needed])


def _planes(cube: Cube, band: Band, target: Geometry, kind: str, unit: str, scale: float) -> Planes:
    """A cube of bands is taken to hold the values at their logarithmic centers."""
    ends = _energies(cube)
    _check_kind(cube, cube.read(0), kind)
    energies = np.sqrt(ends.prod(axis=1))
    needed, planes, averager = Planes.needed(energies, band, (ends.min(), ends.max())), [], None
    for plane in map(cube.read, needed):
        source = replace(plane.geometry, frame=plane.frame or "galactic")
        if averager is None or averager.source != source:
            averager = Averager(source, target, is_smooth=True)
        planes.append(averager(plane.values.ravel()) * (scale * factor_of(plane.unit, unit, "it")))
    if np.isnan(planes[0]).all():
        raise InputError(f"it has none of the pixels asked for{cover_of(plane)}")
    return Planes(energies[needed], planes)
