"""Values that compare equal if they differ only as two processors' results do."""

import math
import re
from dataclasses import dataclass
from typing import Any

from ..likelihood.fingerprints import TOLERANCE, fingerprints_match

_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)(?![\w.])")
# A SciPy prior is stored as some quantiles, rounded to ten digits.
_BEFORE_QUANTILES = "%: "
_QUANTILE_TOLERANCE = 2e-9


@dataclass(frozen=True, eq=False)
class Content:
    """Arrays, by their hash and their fingerprints. Counts, masks and format 1 have only a hash."""

    digest: str
    fingerprints: list[list[float]] | None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Content):
            return NotImplemented
        if self.digest == other.digest:
            return True
        if self.fingerprints is None or other.fingerprints is None:
            return False
        return all(map(fingerprints_match, self.fingerprints, other.fingerprints))


@dataclass(frozen=True, eq=False)
class Roughly:
    """Anything that JSON holds. Numbers inside a text, such as a prior's, are numbers too."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return _agree(self.value, other.value) if isinstance(other, Roughly) else NotImplemented


@dataclass(frozen=True, eq=False)
class IfStated:
    """What only the results use, and what either side may leave out."""

    value: Any

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, IfStated):
            return NotImplemented
        return self.value is None or other.value is None or _agree(self.value, other.value)


def _agree(one: Any, other: Any) -> bool:
    if one == other:
        return True
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_agree(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_agree, one, other))
    if isinstance(one, str) and isinstance(other, str):
        return _texts_agree(one, other)
    are_numbers = isinstance(one, int | float) and isinstance(other, int | float)
    return are_numbers and math.isclose(one, other, rel_tol=TOLERANCE)


def _texts_agree(one: str, other: str) -> bool:
    first, second = _NUMBER.split(one), _NUMBER.split(other)
    if first[::2] != second[::2]:
        return False
    relative, absolute = TOLERANCE, 0.0
    if _BEFORE_QUANTILES in one:
        quantiles = [float(word) for word in _NUMBER.findall(one.partition(_BEFORE_QUANTILES)[2])]
        # A median of zero may come out as 1e-17.
        relative, absolute = _QUANTILE_TOLERANCE, 1e-14 * max(map(abs, quantiles), default=0)
    return all(
        math.isclose(float(a), float(b), rel_tol=relative, abs_tol=absolute)
        for a, b in zip(first[1::2], second[1::2], strict=True)
    )
