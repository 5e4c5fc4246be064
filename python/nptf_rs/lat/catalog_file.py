"""The sources of a 3FGL, 3FHL or 4FGL file."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..arguments.messages import import_extra, warn
from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..formats.fits.headers import column_of
from ..formats.opening import opened
from ..sky import frames

# A column that only that catalog has, and the energies in GeV of its spectral fits.
_KINDS = {
    "4FGL": ("PL_FLUX_DENSITY", (0.05, 1000.0)),
    "3FHL": ("HEP_ENERGY", (10.0, 2000.0)),
    "3FGL": ("FLUX10000_100000", (0.1, 300.0)),
}


@dataclass(frozen=True, eq=False)
class Sources:
    path: Path
    kind: str
    names: tuple[str, ...]
    lon: Floats
    lat: Floats
    extents: Floats
    """The semi-major axis in degrees, or 0 for a point."""

    @classmethod
    def read(cls, path: Path) -> "Sources":
        with opened(path) as file, fits.open(file) as extensions:
            tables = {each.name.upper(): each for each in extensions if not each.is_image}
            table = tables.get("LAT_POINT_SOURCE_CATALOG")
            kind = next((k for k, (column, _) in _KINDS.items() if column_of(table, column)), None)
            if table is None or kind is None:
                raise InputError("it is not a 3FGL, 3FHL or 4FGL catalog")
            rows, sizes = table.data, {}
            if (extended := tables.get("EXTENDEDSOURCES")) is not None:
                names = map(_key, extended.data["Source_Name"])
                sizes = dict(zip(names, extended.data["Model_SemiMajor"].tolist(), strict=True))
            own = [_key(name) for name in rows["Extended_Source_Name"]]
            if unknown := [name for name in own if name and name not in sizes]:
                warn(f"{path} gives no size for {', '.join(unknown[:5])}, so a point stands for it")
            # GLON and GLAT are rounded more coarsely.
            equatorial = frames.directions(
                *(np.array(rows[c], float) for c in ("RAJ2000", "DEJ2000"))
            )
            lon, lat = frames.lon_lat(equatorial @ frames.rotation("equatorial"))
            extents = np.array([sizes.get(name, 0.0) for name in own])
            return cls(path, kind, tuple(n.strip() for n in rows["Source_Name"]), lon, lat, extents)

    @property
    def energies(self) -> tuple[float, float]:
        return _KINDS[self.kind][1]

    def spectra(self, rows: Integers, energies: Floats) -> Floats:
        """dN/dE of each, per GeV. gammapy knows each catalog's formulas."""
        from astropy.units import GeV

        library: Any = import_extra("gammapy.catalog", "lat")
        with opened(self.path), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            catalog = getattr(library, f"SourceCatalog{self.kind}")(self.path)
            curves = (catalog[int(row)].spectral_model()(energies * GeV) for row in rows)
            values = [curve.to_value("cm-2 s-1 GeV-1") for curve in curves]
        return np.reshape(values, (len(rows), energies.size))


def _key(name: str) -> str:
    return name.replace(" ", "").upper()
