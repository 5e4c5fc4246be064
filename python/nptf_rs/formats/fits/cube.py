"""A FITS file as a cube of maps."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from ...arguments.messages import warn
from ...arguments.units import COUNTS, EXPOSURE, FLUX, INTENSITY, factor_to, is_known
from ...arguments.values import Floats, frozen
from ...errors import InputError
from ...sky.geometry import Geometry, mismatch, reordered
from ...sky.maps import with_nan_in_gaps
from ...sky.skymap import SkyMap
from ..choices import Band, Column, chosen_bands, pick_column
from ..regions.recorded import within_recorded_regions
from .cuts import covered, recorded_cones, recorded_cuts, recorded_energies
from .headers import BAND_TABLES, band_table, energies_of, stated_unit, word
from .images import Image
from .tables import IS_A_LIST, Table, lists_photons, says_healpix

# Files hold energies in single precision, in which every number above the second is whole.
_ROUNDING, MOST_COUNTS = 1e-5, 1e7


def are_counts(values: Floats) -> bool:
    known = values[~np.isnan(values)]
    return bool(np.all((known == np.round(known)) & (known < MOST_COUNTS)))


class Cube:
    """`place` is the ordering and the frame, for a file that does not state them."""

    def __init__(
        self, file: fits.HDUList, column: Column, band: Band, hdu: Any, place: Any, origin: Any
    ) -> None:
        chosen, self.origin = _pick_extension(file, hdu, origin), origin
        header = chosen.header.copy()
        header.extend((c for c in file[0].header.cards if c.keyword != "BUNIT"), unique=True)
        self.header, self.file, table = header, file, band_table(file, chosen)
        self.source: Image | Table = (
            Image(chosen, header, table, place)
            if chosen.is_image
            else Table(chosen, header, table, column, band, place)
        )
        self.energies = energies_of(header, table, self.source.bands)

    def read(self, band: Band) -> SkyMap:
        """One band or the sum of several, in RING order."""
        first, *others = chosen = chosen_bands(self.source.bands, band)
        unit = stated_unit(self.source.unit(first))
        if others:
            self._check_bands_add(unit)
        values, geometry = self.source.read(first)
        values = with_nan_in_gaps(values)
        for which in others:
            more, own = self.source.read(which)
            if mismatch(own, geometry, "", ""):
                raise InputError("its bands differ in resolution, so they cannot be added")
            values += with_nan_in_gaps(more)
        ring = replace(geometry, nest=False, origin=self.origin)
        values = reordered(values, geometry, ring)
        if ring.wcs is not None:
            values[ring.is_off_sky().reshape(ring.shape)] = np.nan
        ends = None if self.energies is None else self.energies.ends[chosen]
        energies = None if ends is None else (float(ends.min()), float(ends.max()))
        if recorded_cuts(self.header) and not (self.energies and self.energies.are_planes):
            energies = self._apply_cuts(values, ring, energies)
        return SkyMap(frozen(values), ring, np.isnan(values), unit, energies)

    def _apply_cuts(self, values: Floats, geometry: Geometry, energies: Any) -> Any:
        """A tool writes zeros where a cut left no photons. Gives the energies that are left."""
        if not are_counts(values):
            return energies
        cones = recorded_cones(self.header, strict=False)
        if cones and (geometry.nside or geometry.wcs):
            values[~covered(geometry, cones).reshape(values.shape)] = np.nan
        if (held := within_recorded_regions(self.file, self.header, geometry)) is not None:
            values[~held.reshape(values.shape)] = np.nan
        if energies is None:
            return None
        low, high = recorded_energies(self.header)
        if low * (1 - _ROUNDING) < energies[0] <= energies[1] < high * (1 + _ROUNDING):
            return energies
        left = max(low, energies[0]), min(high, energies[1])
        is_empty = left[1] < left[0] * (1 + _ROUNDING)
        warn(
            f"the photons of {self.origin} were cut to {low:.6g} to {high:.6g} GeV, so its map of "
            f"{energies[0]:.6g} to {energies[1]:.6g} GeV {'is a gap' if is_empty else 'lacks some'}"
        )
        if is_empty:
            values[...] = np.nan
        return energies if is_empty else left

    def _check_bands_add(self, unit: Any) -> None:
        is_total = (
            unit is None
            or not is_known(unit)
            or not any(
                factor_to(unit, other)
                for other in (
                    EXPOSURE,
                    "s",
                    *(f"{each} MeV-1" for each in (COUNTS, FLUX, INTENSITY)),
                )
            )
        )
        if not is_total or (self.energies is not None and self.energies.are_planes):
            raise InputError(
                "its planes hold values at single energies, which do not add: choose one, or let "
                "nptf_rs.lat weight them by a spectrum"
            )


@contextlib.contextmanager
def open_fits(
    source: BinaryIO,
    origin: str | None = None,
    column: Column = None,
    band: Band = None,
    hdu: str | int | None = None,
    place: tuple[str | None, str | None] = (None, None),
) -> Iterator[Cube]:
    with fits.open(source, lazy_load_hdus=False) as file:
        yield Cube(file, column, band, hdu, place, origin)


def _pick_extension(file: fits.HDUList, hdu: str | int | None, origin: str | None) -> Any:
    if hdu is not None:
        chosen = file[pick_column([extension.name for extension in file], hdu, "extension")]
        if not chosen.header.get("NAXIS"):
            raise InputError(f"its extension {hdu!r} holds no map")
        return chosen
    filled = [
        each
        for each in file
        if each.header.get("NAXIS") and not each.name.endswith((*BAND_TABLES, "GTI"))
    ]
    maps = [each for each in filled if each.is_image or says_healpix(each.header)]
    if not filled:
        raise InputError("it holds no map")
    # Beside a list of photons, an image that lies nowhere is only there to fill the first place.
    if any(map(lists_photons, filled)):
        maps = [own for own in maps if says_healpix(own.header) or word(own.header, "CTYPE1")]
        if not maps:
            raise InputError(IS_A_LIST)
    if len(maps) > 1:
        first, *others = (each.name or f"number {file.index(each)}" for each in maps)
        warn(
            f"{origin} holds several maps, and {first} was taken. Choose with `hdu`: the others "
            f"are {', '.join(others[:12])}"
        )
    return (maps or filled)[0]
