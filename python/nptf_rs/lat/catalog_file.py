"""The sources of a 3FGL, 3FHL or 4FGL file, and their spectra."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.messages import warn
from ..arguments.units import ENERGY, factor_of, parse_unit
from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..formats.fits.headers import column_of
from ..formats.opening import opened_fits
from ..sky import frames

# A column that only that catalog has, and the energies in GeV of its spectral fits.
_KINDS = {
    "4FGL": ("PL_INDEX", (0.05, 1000.0)),
    "3FHL": ("HEP_ENERGY", (10.0, 2000.0)),
    "3FGL": ("FLUX10000_100000", (0.1, 300.0)),
}
_SPECTRAL = ("FLUX_DENSITY", "INDEX", "INDEXS", "BETA", "CUTOFF", "EXPFACTOR", "EXPFACTORS")
_PREFIXES = {"PowerLaw": "PL_", "LogParabola": "LP_"}
_CUTOFFS = ("PLExpCutoff", "PLSuperExpCutoff", "PLSuperExpCutoff2", "PLSuperExpCutoff4")


@dataclass(frozen=True, eq=False)
class Sources:
    path: Path
    kind: str
    names: tuple[str, ...]
    lon: Floats
    lat: Floats
    extents: Floats
    """The semi-major axis in degrees, or 0 for a point."""
    forms: tuple[str, ...]
    columns: dict[str, Floats]
    """Those of the spectra, by their names in capitals."""
    unit: float
    """Of their energies, in GeV."""

    @classmethod
    def read(cls, path: Path) -> "Sources":
        with opened_fits(path) as extensions:
            tables = {each.name.upper(): each for each in extensions if not each.is_image}
            table = tables.get("LAT_POINT_SOURCE_CATALOG")
            kind = next((k for k, (column, _) in _KINDS.items() if column_of(table, column)), None)
            if table is None or kind is None:
                raise InputError("it is not a 3FGL, 3FHL or 4FGL catalog")
            rows, sizes = table.data, {}
            if (extended := tables.get("EXTENDEDSOURCES")) is not None:
                keys = map(_key, extended.data["Source_Name"])
                sizes = dict(zip(keys, extended.data["Model_SemiMajor"].tolist(), strict=True))
            own = [_key(name) for name in rows["Extended_Source_Name"]]
            if unknown := [name for name in own if name and name not in sizes]:
                warn(f"{path} gives no size for {', '.join(unknown[:5])}, so a point stands for it")
            # GLON and GLAT are rounded more coarsely.
            equatorial = frames.directions(
                *(np.array(rows[c], float) for c in ("RAJ2000", "DEJ2000"))
            )
            lon, lat = frames.lon_lat(equatorial @ frames.rotation("equatorial"))
            extents = np.array([sizes.get(name, 0.0) for name in own])
            names, forms = (
                tuple(n.strip() for n in rows[c]) for c in ("Source_Name", "SpectrumType")
            )
            columns = {
                name.upper(): np.array(rows[name], float).reshape(len(rows))
                for name in table.columns.names
                if name.upper().endswith((*_SPECTRAL, "PIVOT_ENERGY"))
            }
            unit = parse_unit(column_of(table, "PIVOT_ENERGY").unit or "MeV")
            factor = factor_of(unit, ENERGY, "its Pivot_Energy")
            return cls(path, kind, names, lon, lat, extents, forms, columns, factor)

    @property
    def energies(self) -> tuple[float, float]:
        return _KINDS[self.kind][1]

    def spectra(self, rows: Integers, energies: Floats) -> Floats:
        """dN/dE of each, per GeV."""
        try:
            with np.errstate(all="ignore"):
                curves = [self._spectrum(int(row), energies / self.unit) for row in rows]
        except KeyError as error:
            raise InputError(f"{self.path}: it lacks the column {error} of its spectra") from None
        values = np.reshape(curves, (len(rows), energies.size)) / self.unit
        if (bad := rows[~np.isfinite(values).all(axis=1)]).size:
            raise InputError(f"{self.path}: the spectrum of {self.names[bad[0]]} is not finite")
        return values

    def _spectrum(self, row: int, energies: Floats) -> Floats:
        """Each release spells its one kind of cutoff in its own way, so the columns tell which."""
        form = self.forms[row]
        if form not in (*_PREFIXES, *_CUTOFFS):
            raise InputError(f"{self.path}: {self.names[row]} has the unknown spectrum {form!r}")
        prefix = _PREFIXES.get(form, "PLEC_")

        def value(name: str, *others: str) -> Any:
            names = (prefix + name, *others, name)
            return self.columns[next((n for n in names if n in self.columns), name)][row]

        pivot, density = value("PIVOT_ENERGY"), value("FLUX_DENSITY")
        x = np.log(energies / pivot)
        if prefix == "PLEC_" and "PLEC_INDEXS" in self.columns:
            # From 4FGL-DR3 on: the slope and the curvature at the pivot.
            curvature, power = value("EXPFACTORS"), value("EXP_INDEX")
            bend = (np.expm1(power * x) - power * x) / power**2 if power else x**2 / 2
            return density * np.exp(-value("INDEXS") * x - curvature * bend)
        is_own_fit = form == "PowerLaw" and self.kind == "3FHL"
        logs = -value("INDEX", "POWERLAW_INDEX" if is_own_fit else "SPECTRAL_INDEX") * x
        if form == "LogParabola":
            logs -= value("BETA") * x**2
        elif form != "PowerLaw":
            power = 1.0 if form == "PLExpCutoff" else value("EXP_INDEX")
            rate = value("EXPFACTOR") if self.kind == "4FGL" else value("CUTOFF") ** -power
            logs -= rate * (energies**power - pivot**power)
        return density * np.exp(logs)


def _key(name: str) -> str:
    return name.replace(" ", "").upper()
