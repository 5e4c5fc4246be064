"""A median with its errors, rounded to them."""

import math
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Rounded:
    """The smaller error keeps two digits. All three are to be multiplied by 10^`power`."""

    median: str
    above: str = ""
    below: str = ""
    power: int = 0

    @classmethod
    def of(cls, samples: Floats) -> "Rounded":
        return cls.between(*np.quantile(samples, [0.16, 0.5, 0.84], method="inverted_cdf"))

    @classmethod
    def between(cls, low: float, median: float, high: float) -> "Rounded":
        if not (math.isfinite(low) and math.isfinite(high)):
            return cls("infinite" if math.isinf(median) else f"{median:.2g} to infinite")
        size = max(abs(low), abs(high))
        if high - low <= 1e-9 * size:
            return cls(f"{median:.4g}" if size < 1e4 or size >= 1e7 else f"{median:.0f}")
        power = 0 if 1e-3 < size < 1e6 else math.floor(math.log10(size))
        values = np.array([median, high - median, median - low]) / 10.0**power
        # A posterior against its bound has one error that is far the smaller.
        error = max(values[1:].min(), values[1:].max() / 30)
        digits = 1 - math.floor(math.log10(error))
        texts = (f"{round(value, digits) + 0.0:.{max(digits, 0)}f}" for value in values)
        return cls(next(texts), next(texts), next(texts), power)

    @classmethod
    def limit(cls, value: float) -> "Rounded":
        """To three digits."""
        if not math.isfinite(value):
            return cls("infinite")
        digits, power = f"{value:.2e}".split("e")
        return (
            cls(f"{float(f'{value:.3g}'):g}")
            if -3 < int(power) < 6
            else cls(digits, power=int(power))
        )

    def text(self) -> str:
        errors = f" ± {self.above}" if self.above == self.below else f" +{self.above} -{self.below}"
        text = self.median + (errors if self.above else "")
        power = f" × 10{str(self.power).translate(_RAISED)}"
        return (f"({text})" if self.above else text) + power if self.power else text

    def latex(self) -> str:
        if not self.above and not self.power:
            return self.median
        text = self.median + f"^{{+{self.above}}}_{{-{self.below}}}" * bool(self.above)
        return rf"${text} \times 10^{{{self.power}}}$" if self.power else f"${text}$"


def scientific(value: float) -> str:
    """To two digits, with no place for a line to break."""
    digits, power = f"{value:.1e}".split("e")
    return f"{digits}×10{str(int(power)).translate(_RAISED)}"
