"""Choosing one map from a file that holds several."""

from collections.abc import Sequence

import numpy as np

from ..arguments.messages import unknown
from ..arguments.values import whole_number
from ..errors import InputError

Column = str | int | None
Band = int | Sequence[int] | str | None


def pick_column(names: Sequence[str], column: Column, kind: str = "column") -> int:
    if not names:
        raise InputError("it holds no map")
    if column is None:
        if len(names) > 1:
            listed = ", ".join(map(repr, names[:12]))
            raise InputError(f"it has {len(names)} columns ({listed}): choose one with `column`")
        return 0
    if not isinstance(column, str):
        return whole_number(column, f"the {kind}", 0, len(names) - 1)
    folded = [name.casefold() for name in names]
    if column in names:
        return names.index(column)
    if column.casefold() in folded:
        return folded.index(column.casefold())
    raise unknown(kind, column, names)


def chosen_bands(bands: int, band: Band) -> list[int]:
    if band is None and bands > 1:
        raise InputError(
            f'it has {bands} bands: choose with `band` (0 to {bands - 1}, a list, or "sum")'
        )
    if isinstance(band, str) and band != "sum":
        raise InputError(f'`band` must be a number, a list of numbers or "sum", not {band!r}')
    wanted = range(bands) if band is None or isinstance(band, str) else np.ravel(band).tolist()
    chosen = [whole_number(which, "the band", 0, bands - 1) for which in wanted]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"`band` must list one or more different bands, not {band!r}")
    return chosen
