"""The PSF at each energy, from gtpsf."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..arguments.units import ANGLE, ENERGY, factor_of, parse_unit
from ..arguments.values import Floats
from ..errors import InputError
from ..formats.fits.headers import column_of
from ..formats.opening import opened
from .band import Band, Planes


@dataclass(frozen=True, eq=False)
class Response:
    radii: Floats
    """In degrees."""
    densities: Floats
    """With a row for each of the band's nodes, and each normalised."""

    @classmethod
    def read(cls, path: Path, band: Band) -> "Response":
        with opened(path) as file, fits.open(file) as extensions:
            tables = [each for each in extensions if not each.is_image]

            def column(name: str, usual: str | None = None, wanted: str = "") -> Floats:
                table = next((each for each in tables if column_of(each, name)), None)
                if table is None:
                    raise InputError(f"it is not a table from gtpsf: it has no column {name}")
                found = column_of(table, name)
                unit = usual and parse_unit(found.unit or usual)
                return np.array(table.data[found.name], float) * factor_of(unit, wanted, name)

            densities, radii = column("PSF"), column("THETA", ANGLE, ANGLE).ravel()
            energies = column("ENERGY", "MeV", ENERGY).ravel()
            if densities.shape != (energies.size, radii.size) or not np.all(densities >= 0):
                raise InputError(
                    "its PSF must have a value, not negative, at each energy and angle"
                )
            needed = Planes.needed(energies, band)
            planes = Planes(energies[needed], densities[needed])
            rows = np.array([planes.at(energy) for energy in band.quadrature()[0]])
            totals = _enclosed(radii, rows)[:, -1:]
            if not np.all(totals > 0):
                raise InputError(f"its PSF is zero at some energy within {band}")
            return cls(radii, rows / totals)

    def density(self, photons: Floats) -> Floats:
        """At `radii`, for the photons at each of the band's nodes."""
        return photons @ self.densities / photons.sum()

    def radius(self, photons: Floats, share: Floats | float) -> Floats:
        enclosed = _enclosed(self.radii, self.density(photons))
        return np.sqrt(np.interp(share, enclosed, self.radii**2))


def _enclosed(radii: Floats, densities: Floats) -> Floats:
    from scipy.integrate import cumulative_trapezoid

    return cumulative_trapezoid(densities, 1 - np.cos(np.radians(radii)), initial=0)
