"""Source-count laws, and the shares of sources that escape a catalog. See `docs/models.md`."""

from .model.laws import (
    BrokenPowerLaw,
    Custom,
    CutoffPowerLaw,
    EscapeTable,
    FreeForm,
    LogNormal,
    Luminosity,
    SingleFlux,
    Threshold,
)

__all__ = [
    "BrokenPowerLaw",
    "Custom",
    "CutoffPowerLaw",
    "EscapeTable",
    "FreeForm",
    "LogNormal",
    "Luminosity",
    "SingleFlux",
    "Threshold",
]
