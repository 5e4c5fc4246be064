"""Users' labels, made safe for Matplotlib."""

import re

from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser

from ..results.record import Record

FLUX = r"photons cm$^{-2}$ s$^{-1}$"
ENERGY_FLUX = r"erg cm$^{-2}$ s$^{-1}$"


def safe(text: str) -> str:
    """Valid mathtext as it is, and anything else as literal text."""
    text = re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", text)
    if is_math_text(text) and _parses(text):
        return text
    return text.replace("$", r"\$")


def _parses(text: str) -> bool:
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def parameter_label(parameter: Record, with_unit: bool = True) -> str:
    """The component and the symbol, on lines of their own so that neither can spoil the other."""
    symbol, text = parameter["label"]
    symbol = rf"\log_{{10}} {symbol}" if parameter["is_log"] else symbol
    unit = parameter["unit"].replace("photons / cm² / s", "cm$^{-2}$ s$^{-1}$")
    unit = unit.replace("erg / cm² / s", ENERGY_FLUX)
    return f"{safe(text)}\n${symbol}$" + (f" [{unit}]" if unit and with_unit else "")
