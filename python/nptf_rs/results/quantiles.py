"""Quantiles of weighted draws."""

from collections.abc import Sequence

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError

QUANTILES = (0.16, 0.5, 0.84)


def quantile_columns(
    values: Floats, weights: Floats | None, quantiles: Sequence[float]
) -> dict[str, Floats]:
    """For each column of `values`, under names like `q16` and `median`.

    Each is one of the draws: interpolating would turn an infinite value into NaN.
    """
    if not all(0 < q < 1 for q in quantiles) or len(set(quantiles)) < len(quantiles):
        raise InputError(f"quantiles must differ and lie between 0 and 1, not {quantiles}")
    table = np.quantile(values, quantiles, axis=0, weights=weights, method="inverted_cdf")
    return {
        "median" if q == 0.5 else f"q{100 * q:g}": row
        for q, row in zip(quantiles, table, strict=True)
    }
