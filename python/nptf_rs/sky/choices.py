"""Choosing one map from a file that holds several."""

from collections.abc import Callable, Sequence

import numpy as np

from .._values import Floats, whole_number
from ..errors import InputError, unknown
from .maps import UNSEEN, is_unseen

Column = str | int | None
Band = int | Sequence[int] | str | None


def pick_column(names: Sequence[str], column: Column) -> int:
    if not names:
        raise InputError("it holds no map")
    if column is None:
        if len(names) > 1:
            listed = ", ".join(map(repr, names[:12]))
            raise InputError(f"it has {len(names)} columns ({listed}): choose one with `column`")
        return 0
    if not isinstance(column, str):
        return whole_number(column, "the column", 0, len(names) - 1)
    folded = [name.casefold() for name in names]
    if column in names:
        return names.index(column)
    if column.casefold() in folded:
        return folded.index(column.casefold())
    raise unknown("column", column, names)


def pick_band(bands: int, band: Band, read: Callable[[int], Floats]) -> Floats:
    """One band, or the sum of several. A pixel that any of them lacks is lacking."""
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
    maps = [read(which) for which in chosen]
    if len({values.shape for values in maps}) > 1:
        raise InputError("its bands differ in resolution, so they cannot be added")
    return np.where(np.any(is_unseen(np.array(maps)), axis=0), UNSEEN, np.sum(maps, axis=0))
