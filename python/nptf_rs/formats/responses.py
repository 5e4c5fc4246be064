"""An X-ray telescope's effective area, from its ancillary response file (ARF)."""

import os
from typing import Any

import numpy as np

from ..arguments.units import AREA, ENERGY, factor_of, parse_unit
from ..arguments.values import Floats, energy_edges
from ..errors import InputError
from ..runtime.files import as_path
from ..sky.spectral import shares_of_band
from .opening import opened_fits

_COLUMNS = {"ENERG_LO": ("keV", ENERGY), "ENERG_HI": ("keV", ENERGY), "SPECRESP": (AREA, AREA)}


def effective_area(arf: str | os.PathLike[str], energies: Any, spectrum: Any = 2.0) -> float:
    """In cm², averaged over the photons of a band. The energy resolution is left out.

    Args:
        arf: An OGIP file with the columns ENERG_LO, ENERG_HI and SPECRESP.
        energies: The ends of the band, in GeV or as quantities.
        spectrum: As for `photons_per_erg`.
    """
    from .fits.headers import column_of

    def numbers(table: Any, name: str) -> Floats:
        column, (usual, wanted) = column_of(table, name), _COLUMNS[name]
        factor = factor_of(parse_unit(column.unit or usual), wanted, f"its column {name}")
        return np.array(table.data[column.name], float).ravel() * factor

    band = energy_edges(energies, "the band of an effective area", 2)
    with opened_fits(as_path(arf)) as extensions:
        tables = (each for each in extensions if not each.is_image)
        table = next((t for t in tables if all(column_of(t, name) for name in _COLUMNS)), None)
        if table is None:
            raise InputError(f"it is not an ARF: no table has the columns {', '.join(_COLUMNS)}")
        if np.ndim(table.data["SPECRESP"]) > 1 and len(table.data) > 1:
            raise InputError("it holds several responses, and not one")
        lows, highs, areas = (numbers(table, name) for name in _COLUMNS)
        shares = shares_of_band(spectrum, lows, highs, band, "it")
        area = float(shares[shares > 0] @ areas[shares > 0])
        if not area > 0 or np.any(areas[shares > 0] < 0):
            raise InputError("its effective area in that band is zero, negative or not a number")
    return area
