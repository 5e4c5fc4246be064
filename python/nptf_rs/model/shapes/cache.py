"""Set-up that is slow, kept for the next likelihood on the same pixels."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_ENTRIES = 8
_MAX_PIXELS = 100_000
_kept: dict[Hashable, Any] = {}


def recall(key: Hashable, pixels: int, make: Callable[[], T]) -> T:
    """What `make` gives. It is not kept if it is for many `pixels`."""
    if (found := _kept.get(key)) is None:
        found = make()
        if pixels <= _MAX_PIXELS:
            _kept[key] = found
        for oldest in list(_kept)[:-_ENTRIES]:
            _kept.pop(oldest, None)
    return found
