"""The fluxes that users give to results, in photons or in erg."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.messages import check_choice
from ..arguments.units import ENERGY_FLUX, FLUX, is_in, unit_of
from ..arguments.values import Floats, float_array
from ..errors import InputError
from ..sky.sky import needed_photons_per_erg
from .run_data import RunData


@dataclass(frozen=True)
class FluxUnit:
    run: RunData
    name: str
    """Of plain numbers: "flux" or "erg"."""

    @classmethod
    def of(cls, run: RunData, given: Any, units: str | None) -> "FluxUnit":
        """That of a quantity, or else `units`."""
        check_choice("units", "flux" if units is None else units, ["flux", "erg"])
        is_plain = given is not None and unit_of(_first(given)) is None
        if units is None and is_plain and cls.is_known(run):
            fluxes = float_array(given, "flux")
            if np.any(np.isfinite(fluxes) & (fluxes > 0)):
                raise InputError(
                    "this run's fluxes can be in photons or in erg, so a plain number is "
                    "ambiguous: give it a unit, such as erg / (cm2 s) or 1 / (cm2 s)"
                )
        return cls(run, "erg" if _is_energy(given) else units or "flux")

    @classmethod
    def usual(cls, run: RunData) -> "FluxUnit":
        return cls(run, "erg" if cls.is_known(run) else "flux")

    @staticmethod
    def is_known(run: RunData) -> bool:
        """Whether fluxes can be in erg."""
        factors = {one.get("photons_per_erg") for one in run.record["bins"]}
        return len(factors) == 1 and None not in factors

    @staticmethod
    def photons(run: RunData, given: Any, name: str) -> Floats:
        return FluxUnit.of(run, given, None).taken(given, name)

    @property
    def factor(self) -> float:
        """From it to photons / cm² / s."""
        if self.name == "flux":
            return 1.0
        factors = {one.get("photons_per_erg") for one in self.run.record["bins"]}
        if len(factors) > 1:
            raise InputError("the bins differ in their photons_per_erg, so give fluxes in photons")
        return needed_photons_per_erg(factors.pop(), "this flux")

    def taken(self, given: Any, name: str) -> Floats:
        """In photons / cm² / s."""
        if _is_energy(given) or (self.name == "erg" and not is_in(_first(given), FLUX)):
            return float_array(given, name, ENERGY_FLUX) * FluxUnit(self.run, "erg").factor
        return float_array(given, name, FLUX)

    def points(self, given: Any, usual: Floats) -> Floats:
        fluxes = usual if given is None else self.taken(given, "flux").ravel()
        if not np.all(np.isfinite(fluxes) & (fluxes > 0)):
            raise InputError("every flux must be positive and finite")
        return fluxes


def _first(given: Any) -> Any:
    return given[0] if isinstance(given, list | tuple) and given else given


def _is_energy(given: Any) -> bool:
    return is_in(_first(given), ENERGY_FLUX)
