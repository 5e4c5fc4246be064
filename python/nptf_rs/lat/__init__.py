"""Fermi-LAT files as counts, exposure, PSF and templates. Energies are in GeV."""

from .catalog import Catalog
from .observation import Observation

__all__ = ["Catalog", "Observation"]
