"""Counts from photon lists."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..arguments.units import ANGLE, ENERGY, factor_of, parse_unit
from ..arguments.values import Flags, Floats
from ..errors import InputError
from ..formats.fits.cuts import Holds, covered, recorded_cones, recorded_energies
from ..formats.fits.headers import column_of
from ..formats.opening import opened_fits
from ..sky import frames
from ..sky.geometry import Geometry
from . import footprint
from .band import Band
from .description import Description

_CHUNK = 1 << 18
# About this many photons of each list are kept, to find where it ends.
_SAMPLE = 200_000


@dataclass(frozen=True)
class Cuts:
    band: Band
    bits: dict[str, int]
    """By column. A photon must have one of them."""
    max_zenith: float | None


def bin_events(
    paths: Sequence[Path], cuts: Cuts, geometry: Geometry
) -> tuple[Floats, list[Description]]:
    """Flat counts, NaN where a list does not reach, and what each list's photons then are."""
    counts, described = np.zeros(geometry.size + 1), []
    regions: list[Holds] = []
    samples, times = [], []
    for path in paths:
        with opened_fits(path) as extensions:
            table = _table(extensions, cuts.band)
            regions += (own := recorded_cones(table.header))
            recorded = Description.of(extensions, table.header, "photon list", path)
            bits = (cuts.bits.get(name) for name in ("EVENT_CLASS", "EVENT_TYPE"))
            described.append(recorded.cut(next(bits), next(bits), cuts.max_zenith))
            stride, own_times = len(table.data) // _SAMPLE + 1, [np.empty(0)]
            marks = [np.empty(0, np.uint64)]
            for rows in _chunks(table):
                directions, is_kept = rows.directions(), rows.passing(cuts)
                np.add.at(counts, geometry.pixels_at(directions[is_kept]), 1)
                samples += [] if own else [directions[::stride].copy()]
                if column_of(table, "TIME"):
                    own_times += [rows.numbers("TIME", "s", "s")[is_kept]] * (len(paths) > 1)
                    marks.append(rows.marks(directions)[is_kept])
            _refuse_copies(np.concatenate(marks))
            times.append(np.unique(np.concatenate(own_times)))
    _refuse_repeats(paths, times)
    if samples:
        photons = np.concatenate(samples)
        regions += footprint.inferred(photons[np.isfinite(photons[:, 0])])
    return np.where(covered(geometry, regions), counts[:-1], np.nan), described


def _table(extensions: fits.HDUList, band: Band) -> Any:
    tables = [each for each in extensions if not each.is_image and column_of(each, "ENERGY")]
    table = next((each for each in tables if column_of(each, "RA", "L", "GLON")), None)
    if table is None:
        raise InputError("it is not a photon list: no table has ENERGY, and RA and DEC or L and B")
    band.check_within(*recorded_energies(table.header))
    return table


class _Rows:
    def __init__(self, table: Any, rows: slice) -> None:
        self.table, self.rows = table, rows

    def _column(self, name: str) -> Any:
        if (column := column_of(self.table, name)) is None:
            raise InputError(f"it has no column {name}")
        return column

    def numbers(self, name: str, usual: str, wanted: str) -> Floats:
        column = self._column(name)
        factor = factor_of(parse_unit(column.unit or usual), wanted, f"its column {name}")
        return np.array(self.table.data[column.name][self.rows], float) * factor

    def directions(self) -> Floats:
        """gtbin goes by L and B, which differ from Astropy's by 2 arcseconds. So they are taken
        wherever RA and DEC do not show them to be wrong."""
        found = []
        for frame, *names in (
            ("galactic", "L", "B"),
            ("galactic", "GLON", "GLAT"),
            ("equatorial", "RA", "DEC"),
        ):
            if all(column_of(self.table, name) for name in names):
                lon, lat = (self.numbers(name, ANGLE, ANGLE) for name in names)
                found.append(frames.directions(lon, lat) @ frames.rotation(frame))
        if not found:
            raise InputError("it has neither the columns RA and DEC, nor L and B")
        agree = np.abs(found[0] - found[-1]).max(axis=1, keepdims=True) < 1e-4
        return np.where(agree, found[0], found[-1])

    def marks(self, directions: Floats) -> np.ndarray:
        """A hash of each photon's time, energy and direction. It is 0 for one without a time."""
        times, marks = self.numbers("TIME", "s", "s"), np.zeros(len(directions), np.uint64)
        for values in (times, self.numbers("ENERGY", "MeV", ENERGY), *directions.T):
            marks = (marks ^ values.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            marks ^= marks >> np.uint64(32)
        return marks * (np.abs(times) > 0)

    def passing(self, cuts: Cuts) -> Flags:
        energies = self.numbers("ENERGY", "MeV", ENERGY)
        is_kept = (energies >= cuts.band.low) & (energies < cuts.band.high)
        if cuts.max_zenith is not None:
            is_kept &= self.numbers("ZENITH_ANGLE", ANGLE, ANGLE) <= cuts.max_zenith
        for name, wanted in cuts.bits.items():
            flags = np.asarray(self.table.data[self.rows][self._column(name).name])
            if flags.ndim == 2:
                # A FITS array of bits has the highest first.
                flags = flags @ (1 << np.arange(flags.shape[1])[::-1])
            is_kept &= (flags.astype(np.int64) & wanted) != 0
        return is_kept


def _chunks(table: Any) -> Iterator[_Rows]:
    return (_Rows(table, slice(i, i + _CHUNK)) for i in range(0, len(table.data), _CHUNK))


def _refuse_copies(marks: np.ndarray) -> None:
    marks.sort()
    if count := np.count_nonzero((marks[1:] == marks[:-1]) & (marks[1:] > 0)):
        raise InputError(
            f"it lists {count:,} photons twice, with the same time, energy and direction, and such "
            "pairs look like sources. Merge its parts anew, without their overlap"
        )


def _refuse_repeats(paths: Sequence[Path], times: list[Floats]) -> None:
    """Photons that are counted twice look like sources."""
    owners = np.repeat(np.arange(len(paths)), [each.size for each in times])
    order = np.argsort(joined := np.concatenate(times), kind="stable")
    if (same := np.flatnonzero(np.diff(joined[order]) == 0)).size:
        first, second = (paths[owners[order[same[0] + step]]] for step in (0, 1))
        raise InputError(
            f"{first} and {second} hold the same photons, by their times: {same.size:,} would be "
            "counted twice"
        )
