"""The keys of a fit's file that depend on the sources' spectrum."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..formats.gammapy_datasets import DatasetBand, from_gammapy
from ..formats.responses import effective_area
from ..model import CutoffSpectrum
from ..sky.spectral import photons_per_erg
from .sections import NUMBER, Section

_SPECTRUM = ("index", "cutoff")


def _spectrum(section: Section, energies: Any) -> Any:
    index = section.get("index", NUMBER, 2.0)
    if "cutoff" not in section:
        return index
    band = energies or (1.0, 10.0)
    return CutoffSpectrum(index, section.get("cutoff", NUMBER), band, band)


def _needed(section: Section, energies: Any) -> Any:
    if energies is None:
        raise section.error(
            None, "this needs the map's band: give `energies = [low, high]` in [data]"
        )
    return energies


def read_photons_per_erg(holder: Section, energies: Any) -> Any:
    if not isinstance(given := holder.get("photons_per_erg", (*NUMBER, dict)), dict):
        return given
    section = holder.section("photons_per_erg").allow("energies", *_SPECTRUM)
    own = section.numbers("energies", 2) if "energies" in section else _needed(section, energies)
    with section.blamed():
        return photons_per_erg(_spectrum(section, energies), own, _needed(section, energies))


def read_effective_area(data: Section, energies: Any, path_of: Callable[[str], Path]) -> Any:
    """From a response file."""
    section = data.section("effective_area").allow("arf", *_SPECTRUM)
    path, band = path_of(section.get("arf", str)), _needed(section, energies)
    with section.blamed():
        return effective_area(path, band, _spectrum(section, band))


def read_dataset(data: Section, energies: Any, path_of: Callable[[str], Path]) -> DatasetBand:
    for key in ("counts", "exposure", "pixels", "rebin", "effective_area"):
        if key in data:
            raise data.error(key, "the counts, their pixels and the exposure come from `gammapy`")
    name, options = data.get("gammapy", (str, dict)), {}
    if isinstance(name, dict):
        section = data.section("gammapy").allow("file", "dispersion", *_SPECTRUM)
        name, options = section.get("file", str), section.optional(dispersion=bool)
        options["spectrum"] = _spectrum(section, energies)
    with data.blamed("gammapy"):
        return from_gammapy(path_of(name), energies, **options)
