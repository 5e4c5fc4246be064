"""Warnings about an input, which travel with it into a run's record and its report."""

import contextvars
import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_listeners = contextvars.ContextVar[tuple[list[str], ...]]("listeners", default=())


def note_doubt(message: str) -> None:
    for heard in _listeners.get():
        heard.append(message)


def doubts_of(*inputs: Any) -> tuple[str, ...]:
    own = (getattr(each, "__dict__", {}).get("doubts", ()) for each in inputs)
    return tuple(dict.fromkeys(message for messages in own for message in messages))


def add_doubts(holder: Any, messages: Iterable[str]) -> None:
    if messages := tuple(messages):
        vars(holder)["doubts"] = tuple(dict.fromkeys([*doubts_of(holder), *messages]))


def keeps_doubts(
    holders: Callable[[Any], Iterable[Any]] = lambda made: [made],
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Gives what a function makes the warnings of the call, and the doubts of its arguments.

    `holders` picks the objects that get them, from the result or from an `__init__`'s own object.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
            heard = list(doubts_of(*arguments, *options.values()))
            token = _listeners.set((*_listeners.get(), heard))
            try:
                result = function(*arguments, **options)
            finally:
                _listeners.reset(token)
            for holder in holders(arguments[0] if result is None else result):
                if hasattr(holder, "__dict__"):
                    add_doubts(holder, heard)
            return result

        return wrapped

    return decorate
