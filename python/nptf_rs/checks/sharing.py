"""Work on many skies, shared among threads and ranks."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

from ..inference.ranks import Ranks
from ..likelihood.base import BaseLikelihood

T = TypeVar("T")

_workers: WeakKeyDictionary[Ranks, Any] = WeakKeyDictionary()


class Crew(Generic[T]):
    """A worker on each rank, which `make` builds from the likelihood and the `arguments`.

    Its method `of_sky` takes a sky's number first. With several ranks, the likelihood is theirs.
    """

    def __init__(
        self,
        ranks: Ranks | None,
        likelihood: BaseLikelihood,
        make: Callable[..., T],
        *arguments: Any,
    ) -> None:
        self._ranks = ranks if ranks and ranks.size > 1 else Ranks(likelihood, mpi=False)
        self._ranks.map(_hire, [(make, arguments)] * self._ranks.size)
        self.own: T = _workers[self._ranks]

    def of_skies(self, numbers: range, *arguments: Any) -> list[Any]:
        size = self._ranks.size
        shares = self._ranks.map(_work, [(numbers[rank::size], arguments) for rank in range(size)])
        return [shares[place % size][place // size] for place in range(len(numbers))]


def _hire(ranks: Ranks, make: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    _workers[ranks] = make(ranks.target, *arguments)


def _work(ranks: Ranks, numbers: range, arguments: tuple[Any, ...]) -> list[Any]:
    """The first sky prepares what the others share."""
    from threadpoolctl import threadpool_limits

    def one(number: int) -> Any:
        return _workers[ranks].of_sky(number, *arguments)

    target: Any = ranks.target
    with threadpool_limits(1, "blas"):
        return [*map(one, numbers[:1]), *on_threads(one, numbers[1:], target.threads).values()]


def on_threads(
    work: Callable[[int], T],
    numbers: Iterable[int],
    threads: int,
    seconds: float = math.inf,
    stop: threading.Event | None = None,
) -> dict[int, T]:
    """`work` of those of `numbers` that can begin within `seconds`. Any error sets `stop`."""
    stop, waiting, results, errors = stop or threading.Event(), iter(list(numbers)), {}, []
    deadline = time.monotonic() + seconds

    def serve() -> None:
        for number in waiting:
            results[number] = work(number)
            if stop.is_set() or time.monotonic() > deadline:
                return

    def help_out() -> None:
        try:
            serve()
        except BaseException as error:
            errors.append(error)
            stop.set()

    helpers = [threading.Thread(target=help_out, daemon=True) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        serve()
        for helper in helpers:
            helper.join()
    except BaseException:
        stop.set()
        if errors:
            raise errors[0] from None
        raise
    if errors:
        raise errors[0]
    return dict(sorted(results.items()))
