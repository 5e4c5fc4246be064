"""The PSF at each energy, from gtpsf or from a gammapy dataset."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.units import ANGLE, ENERGY, factor_of, parse_unit
from ..arguments.values import Floats
from ..errors import InputError
from ..formats.fits.headers import band_table, column_of
from ..formats.opening import opened_fits
from .band import Band, Planes
from .description import Description

_MAX_LOST = 0.02


@dataclass(frozen=True, eq=False)
class Response:
    radii: Floats
    """In degrees."""
    densities: Floats
    """With a row for each of the band's nodes, and each normalised."""
    totals: Floats
    """What each row held before that."""
    description: Description

    @classmethod
    def read(cls, path: Path, band: Band) -> "Response":
        with opened_fits(path) as extensions:
            image = next(
                (each for each in extensions if each.is_image and each.name == "PSF"), None
            )
            densities, radii, ends = (
                _from_gammapy(extensions, image) if image else _table(extensions)
            )
            energies = np.sqrt(ends.prod(axis=1))
            if densities.shape != (energies.size, radii.size) or not np.all(densities >= 0):
                raise InputError(
                    "its PSF must have a value, not negative, at each energy and angle"
                )
            if radii.size < 2 or not (
                np.all(np.diff(radii) > 0) and 0 <= radii[0] < radii[-1] <= 180
            ):
                raise InputError("its angles must rise, from 0° to at most 180°")
            needed = Planes.needed(energies, band, (ends.min(), ends.max()))
            planes = Planes(energies[needed], densities[needed])
            rows = np.array([planes.at(energy) for energy in band.quadrature()[0]])
            totals = _enclosed(radii, rows)[:, -1]
            if not np.all((totals > 0) & (totals < np.inf)):
                raise InputError(f"its PSF is zero or infinite at some energy within {band}")
            described = Description.of(extensions, extensions[0].header, "PSF", path)
            return cls(radii, rows / totals[:, None], 2 * np.pi * totals, described)

    def density(self, photons: Floats) -> Floats:
        """At `radii`, for the photons at each of the band's nodes."""
        return photons @ self.densities / photons.sum()

    def radius(self, photons: Floats, share: Floats | float) -> Floats:
        enclosed = _enclosed(self.radii, self.density(photons))
        return np.sqrt(np.interp(share, enclosed, self.radii**2))

    def shortfalls(self, photons: Floats) -> list[str]:
        """A table is per steradian, so its total says what it lacks. Its tail says so too, as a
        power law, also of one that was normalised anew."""
        density, end = self.density(photons), self.radii[-1]
        inner = np.interp(0.8 * end, self.radii, density)
        if not (density[-1] > 0 and inner > 0) or end >= 180:
            return []
        slope = np.log(inner / density[-1]) / -np.log(0.8)
        beyond = np.radians(end) ** 2 * density[-1] / max(slope - 2, 0.2)
        lost, held = beyond / (1 + beyond), photons @ self.totals / photons.sum()
        if lost > _MAX_LOST / 4 and 0.01 < held < 0.995:
            lost = 1 - held
        fault = (
            f"{self.description.name} ends at {end:.2g}°, and so lacks about {lost:.0%} of the "
            "light. The PSF is then too narrow: make the table with a larger thetamax"
        )
        return [fault] if lost > _MAX_LOST else []


def _numbers(tables: list[Any], name: str, usual: str | None = None, wanted: str = "") -> Floats:
    table = next((each for each in tables if column_of(each, name)), None)
    if table is None:
        raise InputError(f"it is not a table from gtpsf: it has no column {name}")
    found = column_of(table, name)
    unit = usual and parse_unit(found.unit or usual)
    return np.array(table.data[found.name], float) * factor_of(unit, wanted, name)


def _table(extensions: Any) -> tuple[Floats, Floats, Floats]:
    """The densities, their radii, and the ends of each row's energies."""
    tables = [each for each in extensions if not each.is_image]
    densities, energies = _numbers(tables, "PSF"), _numbers(tables, "ENERGY", "MeV", ENERGY).ravel()
    radii = _numbers(tables, "THETA", ANGLE, ANGLE).ravel()
    return densities, radii, np.column_stack([energies, energies])


def _from_gammapy(extensions: Any, image: Any) -> tuple[Floats, Floats, Floats]:
    """Its mean over the places that have one."""
    tables, values = [band_table(extensions, image)], np.nan_to_num(np.array(image.data, float))
    if values.ndim != 4:
        raise InputError("its PSF is an image, and not a table by energy and angle")
    radii = _numbers(tables, "RAD", ANGLE, ANGLE)[: values.shape[1]]
    names = ("ENERGY",) * 2 if not column_of(tables[0], "ENERGY_TRUE") else ("ENERGY_TRUE",) * 2
    if column_of(tables[0], "ENERGY_TRUE_MIN"):
        names = ("ENERGY_TRUE_MIN", "ENERGY_TRUE_MAX")
    ends = np.column_stack([_numbers(tables, name, "MeV", ENERGY) for name in names])
    places = np.maximum(values.any(axis=1).sum(axis=(1, 2)), 1)
    densities = values.sum(axis=(2, 3)) / places[:, None]
    if radii[0] > 0:
        radii, densities = np.append(0, radii), np.hstack([densities[:, :1], densities])
    return densities, radii, ends[:: values.shape[1]]


def _enclosed(radii: Floats, densities: Floats) -> Floats:
    from scipy.integrate import cumulative_trapezoid

    return cumulative_trapezoid(densities, 1 - np.cos(np.radians(radii)), initial=0)
