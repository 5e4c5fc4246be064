"""Counts, exposure and diffuse cubes, and isotropic spectra, on a fit's pixels."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arguments.units import COUNTS, EXPOSURE, INTENSITY, factor_of
from ..arguments.values import Floats
from ..errors import InputError
from ..formats.decoding import decode
from ..formats.fits.cube import Cube, open_fits
from ..formats.opening import is_fits, opened
from ..formats.text import read_text_map
from ..sky import SkyMap
from ..sky.geometry import Geometry
from ..sky.maps import cover_of
from ..sky.overlaps import Averager
from .band import ROUNDING, Band, Planes
from .selection import recorded_bits

_PER_MEV = f"{INTENSITY} MeV-1"
_MEV_IN_GEV = 1000


def _energies(cube: Cube) -> Floats:
    if cube.energies is None:
        raise InputError("it does not state the energies of its maps")
    return cube.energies.ends


def read_counts(path: Path, band: Band) -> tuple[SkyMap, dict[str, int]]:
    """With the class and type that its header records."""
    with opened(path) as file, open_fits(_fits(file), str(path)) as cube:
        low, high = _energies(cube).T
        if np.any(low == high):
            raise InputError("its maps are at single energies, so it is not a counts cube")
        band.check_within(low.min(), high.max())
        inside = (low > band.low * (1 - ROUNDING)) & (high < band.high * (1 + ROUNDING))
        if abs(np.log(high / low)[inside].sum() - np.log(band.high / band.low)) > 4 * ROUNDING:
            edges = ", ".join(f"{edge:.6g}" for edge in np.union1d(low, high.max()))
            raise InputError(f"no run of its bands is {band}. Their edges are {edges} GeV")
        counts = cube.read(np.flatnonzero(inside).tolist())
        factor_of(counts.unit, COUNTS, "it")
        return counts, recorded_bits(cube.header)


def read_exposure(path: Path, band: Band, target: Geometry) -> tuple[Planes, dict[str, int]]:
    """In cm² s, with the class and type that its header records."""
    with opened(path) as file, open_fits(_fits(file), str(path)) as cube:
        return _planes(cube, band, target, EXPOSURE, 1), recorded_bits(cube.header)


def read_intensity(path: Path, band: Band, target: Geometry) -> Planes:
    """In photons / cm² / s / sr / GeV, from a cube or from columns of MeV and intensity per MeV."""
    with opened(path) as file:
        if is_fits(file):
            with open_fits(file, str(path)) as cube:
                return _planes(cube, band, target, _PER_MEV, _MEV_IN_GEV)
        text = decode(file.read(), path, strict=False)
        (energies, energy_unit), (values, unit) = (read_text_map(text, i) for i in (0, 1))
        energies = energies * factor_of(energy_unit, "MeV", "its first column") / _MEV_IN_GEV
        values = values * factor_of(unit, _PER_MEV, "its second column") * _MEV_IN_GEV
        needed = Planes.needed(energies, band)
        if not np.all(np.isfinite(values[needed]) & (values[needed] >= 0)):
            raise InputError(f"it has an intensity that is missing or negative within {band}")
        return Planes(energies[needed], values[needed])


def _fits(file: BinaryIO) -> BinaryIO:
    if not is_fits(file):
        raise InputError("it is not a FITS file")
    return file


def _planes(cube: Cube, band: Band, target: Geometry, unit: str, scale: float) -> Planes:
    """A cube of bands is taken to hold the values at their logarithmic centers."""
    energies = np.sqrt(_energies(cube).prod(axis=1))
    needed, planes, averager = Planes.needed(energies, band), [], None
    for plane in map(cube.read, needed):
        source = replace(plane.geometry, frame=plane.frame or "galactic")
        if averager is None or averager.source != source:
            averager = Averager(source, target, is_smooth=True)
        planes.append(averager(plane.values.ravel()) * (scale * factor_of(plane.unit, unit, "it")))
    if np.isnan(planes[0]).all():
        raise InputError(f"it has none of the pixels asked for{cover_of(plane)}")
    return Planes(energies[needed], planes)
