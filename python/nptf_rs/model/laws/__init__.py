"""Source-count laws."""

from typing import Any

from ..part import FLOATED
from .broken_power_law import BrokenPowerLaw
from .custom import Custom
from .cutoff_power_law import CutoffPowerLaw
from .escape import Escape, EscapeTable, Escaping, Threshold
from .free_form import FreeForm
from .law import Law
from .limits import Limited
from .log_normal import LogNormal
from .luminosity import Luminosity
from .single_flux import SingleFlux

__all__ = [
    "ESCAPES",
    "LAWS",
    "BrokenPowerLaw",
    "Custom",
    "CutoffPowerLaw",
    "Escape",
    "EscapeTable",
    "Escaping",
    "FreeForm",
    "Law",
    "LogNormal",
    "Luminosity",
    "SingleFlux",
    "Threshold",
    "is_restorable",
    "restore",
]

LAWS = {
    law.kind: law
    for law in (BrokenPowerLaw, LogNormal, CutoffPowerLaw, SingleFlux, FreeForm, Luminosity)
}
"""Those that a TOML file and a run folder can name."""
ESCAPES = {escape.kind: escape for escape in (Threshold, EscapeTable)}

_RESTORABLE: dict[str, Any] = LAWS | ESCAPES | {Escaping.kind: Escaping, Limited.kind: Limited}


def is_restorable(law: Law) -> bool:
    return all(type(part) is _RESTORABLE.get(part.kind) for part in law.family())


def restore(description: Any) -> Any:
    """From `describe`. Its floated parameters become 1, as its formulas take their values anew."""
    if isinstance(description, list):
        return list(map(restore, description))
    if isinstance(description, dict):
        arguments = {key: restore(value) for key, value in description.items() if key != "kind"}
        return _RESTORABLE[description["kind"]](**arguments)
    return 1.0 if description == FLOATED else description
