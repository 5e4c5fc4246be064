"""An X-ray telescope's effective area, from its ancillary response (ARF) or its full one (RSP)."""

import os
from typing import Any

import numpy as np

from ..arguments.units import AREA, ENERGY, factor_of, parse_unit
from ..arguments.values import Floats, energy_edges
from ..errors import InputError
from ..runtime.files import as_path
from ..sky.spectral import shares_of_band
from .fits.headers import column_of, word
from .opening import opened_fits

_ENDS = ("ENERG_LO", "ENERG_HI")
# A matrix that only redistributes has rows that add up to about 1.
_MOST_CHANCE = 1.5


def effective_area(arf: str | os.PathLike[str], energies: Any, spectrum: Any = 2.0) -> float:
    """In cm², averaged over the photons of a band. The energy resolution is left out.

    Args:
        arf: An OGIP file: an ARF, or a response whose matrix holds the area, as ROSAT's does.
        energies: The ends of the band, in GeV or as quantities.
        spectrum: As for `photons_per_erg`.
    """
    band = energy_edges(energies, "the band of an effective area", 2)
    with opened_fits(as_path(arf)) as extensions:
        tables = [t for t in extensions if not t.is_image and all(column_of(t, n) for n in _ENDS)]
        arfs, matrices = (
            [t for t in tables if column_of(t, name)] for name in ("SPECRESP", "MATRIX")
        )
        if not arfs + matrices:
            raise InputError(
                "it is not an ARF or a response: no table has the columns ENERG_LO and ENERG_HI, "
                "with SPECRESP or MATRIX"
            )
        table = (arfs + matrices)[0]
        if np.ndim(table.data["SPECRESP"]) > 1 and len(table.data) > 1 if arfs else matrices[1:]:
            raise InputError("it holds several responses, and not one")
        lows, highs = (_in_unit(table, name, "keV", ENERGY) for name in _ENDS)
        areas = _in_unit(table, "SPECRESP", AREA, AREA) if arfs else _areas_in_matrix(table)
        shares = shares_of_band(spectrum, lows, highs, band, "it")
        area = float(shares[shares > 0] @ areas[shares > 0])
        if not area > 0 or np.any(areas[shares > 0] < 0):
            raise InputError("its effective area in that band is zero, negative or not a number")
    return area


def _in_unit(table: Any, name: str, usual: str, wanted: str, values: Any = None) -> Floats:
    column = column_of(table, name)
    factor = factor_of(parse_unit(column.unit or usual), wanted, f"its column {name}")
    return np.array(table.data[column.name] if values is None else values, float).ravel() * factor


def _areas_in_matrix(table: Any) -> Floats:
    """Each row's sum. A row of fixed length may be padded with anything."""
    rows = [table.data[column_of(table, name).name] for name in ("MATRIX", "N_GRP", "N_CHAN")]
    sums = [
        np.ravel(own)[: int(np.ravel(lengths)[: int(groups)].sum())].sum(dtype=float)
        for own, groups, lengths in zip(*rows, strict=True)
    ]
    kind = word(table.header, "HDUCLAS3")
    if kind in ("REDIST", "DETECTOR") or (kind != "FULL" and max(sums) < _MOST_CHANCE):
        raise InputError(
            "it is an RMF, which lacks the mirror's area: give the ARF that goes with it"
        )
    return _in_unit(table, "MATRIX", AREA, AREA, sums)
