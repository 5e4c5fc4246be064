"""Averages over a source's spectrum. Energies are in GeV."""

from typing import Any

import numpy as np

from ..arguments.messages import warn
from ..arguments.units import ENERGY, parse_unit
from ..arguments.values import Floats, energy_edges, float_array, number
from ..errors import InputError

_ERG_IN_GEV = 624.1509074460763
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# In ln E.
_WIDEST_PANEL = 0.1
# Two bands with a gap of this factor are more likely in two units.
_FAR_APART = 1e4


def integrals(spectrum: Any, lows: Floats, highs: Floats, power: int = 0) -> Floats:
    """∫ E^`power` dN/dE over each range. `spectrum` is a photon index, or a function of E."""
    starts, widths = np.log(lows), np.log(np.maximum(highs, lows) / lows)
    panels = 1 + int(np.max(widths, initial=0) / _WIDEST_PANEL)
    along = ((np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels).ravel()
    energies = np.exp(starts[..., None] + widths[..., None] * along)
    if callable(spectrum):
        densities = _densities(spectrum, energies)
    else:
        densities = energies ** -number(spectrum, "a spectrum's photon index")
    if not np.all(np.isfinite(densities) & (densities >= 0)):
        raise InputError("a spectrum must be finite and not negative at every energy of its band")
    return (densities * energies ** (power + 1)) @ np.tile(_WEIGHTS, panels) * widths / (2 * panels)


def _densities(spectrum: Any, energies: Floats) -> Floats:
    # gammapy's models take only quantities.
    unit = parse_unit(ENERGY) if hasattr(spectrum, "energy_flux") else 1
    try:
        values = spectrum(energies * unit)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            "a spectrum must be a photon index, a spectral model of gammapy, or a function that "
            f"takes an array of plain energies in GeV. This one raised: {error}"
        ) from error
    return float_array(np.asarray(values), "the spectrum")


def shares_of_band(spectrum: Any, lows: Floats, highs: Floats, band: Any, name: str) -> Floats:
    """The share of a band's photons in each bin of the table `name`, which must cover it."""
    low, high = band
    if lows.min() > low * 1.001 or highs.max() < high * 0.999:
        raise InputError(
            f"{name} covers {show_band(lows.min(), highs.max())}, but the band is "
            f"{show_band(low, high)}. A plain number is an energy in GeV"
        )
    photons = integrals(spectrum, np.clip(lows, low, high), np.clip(highs, low, high))
    if not photons.sum() > 0:
        raise InputError("the spectrum has no photons in the band")
    return photons / photons.sum()


def show_band(low: float, high: float) -> str:
    scale, unit = (1e6, "keV") if high < 1e-3 else (1.0, ENERGY)
    return f"{low * scale:.4g} to {high * scale:.4g} {unit}"


def photons_per_erg(spectrum: Any, luminosity_energies: Any, map_energies: Any = None) -> float:
    """The photons in a map's band, for each erg in the band of a luminosity or an energy flux.

    Args:
        spectrum: A photon index, a function that gives dN/dE at energies in GeV, a spectrum such
            as `CutoffSpectrum` with fixed parameters, or a spectral model of gammapy.
        luminosity_energies: The two ends of the band that the ergs are counted in, in GeV.
        map_energies: Those of the map, if they differ.
    """
    map_energies = luminosity_energies if map_energies is None else map_energies
    energy = in_band(spectrum, luminosity_energies, "luminosity_energies", 1)
    photons = in_band(spectrum, map_energies, "map_energies")
    ergs, own = (energy_edges(band, "a band", 2) for band in (luminosity_energies, map_energies))
    if max(ergs[0] / own[1], own[0] / ergs[1]) > _FAR_APART:
        warn(
            f"the ergs are counted from {show_band(*ergs)}, but the photons from "
            f"{show_band(*own)}. A plain number is an energy in GeV"
        )
    return photons / energy * _ERG_IN_GEV


def in_band(spectrum: Any, band: Any, name: str, power: int = 0) -> float:
    low, high = np.array(energy_edges(band, name, 2))[:, None]
    if not (total := float(integrals(spectrum, low, high, power)[0])) > 0:
        raise InputError(f"the spectrum has no photons within {name}")
    return total
