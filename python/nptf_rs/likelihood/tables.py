"""x_m for one source-count law, for those who want to see it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from ..arguments.values import Floats, number, whole_number
from ..errors import InputError
from ..psf.tables import PSF


class SourceTable(NamedTuple):
    """What `source_table` returns."""

    x: Floats
    """For each m from 1 on, the mean number of sources that put m photons in the pixel."""
    total: float
    """The sum over all m ≥ 1, also past the end of `x`."""


def source_table(
    norm: float,
    indices: Sequence[float],
    breaks: Sequence[float],
    max_count: int,
    *,
    psf: PSF | None = None,
    log: bool = False,
) -> SourceTable:
    """x_m where the template is 1, for breaks in counts.

    Args:
        norm: dN/dS at the highest break, in sources per count.
        indices: From the brightest segment to the faintest.
        breaks: In counts, from the highest to the lowest.
        max_count: The highest m.
        psf: A `PSF`. Without one, all of a source's photons fall in one pixel.
    """
    if len(indices) != len(breaks) + 1:
        raise InputError("a population needs one index more than it has breaks")
    law = [number(value, "a parameter of the law") for value in (norm, *indices, *breaks)]
    max_count = whole_number(max_count, "max_count", 0, _core.MAX_ORDER)
    logs = _core.log_source_table(len(breaks), law, (psf or PSF()).as_lists(), max_count)
    with np.errstate(over="ignore"):
        values = logs if log else np.exp(logs)
    return SourceTable(values[1:], float(values[0]))
