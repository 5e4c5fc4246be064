"""What a running scan tells the outside: checkpoints and a progress bar."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import RunError
from .progress import Show
from .progress import progress as shown_progress

State = dict[str, Any]
"""Arrays and numbers by name."""

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Monitor:
    """Keeps the newest whole state of a scan, and saves it from time to time."""

    def __init__(
        self,
        restored: State | None = None,
        save: Callable[[State], None] | None = None,
        interval: float | None = None,
        progress: bool = False,
    ) -> None:
        self._state = dict(restored or {})
        self._save, self._interval, self.shows_progress = save, interval, progress
        self._pending: tuple[str, Callable[[], State]] | None = None
        self._started = self._saved = time.monotonic()
        self._save_seconds = 0.0

    @property
    def saves(self) -> bool:
        return self._save is not None

    def restored(self, stage: str) -> State:
        """What `stage` last offered, or nothing."""
        prefix = f"{stage}."
        values = {k.removeprefix(prefix): v for k, v in self._state.items() if k.startswith(prefix)}
        return {
            key: np.asarray(value).item() if np.ndim(value) == 0 else value
            for key, value in values.items()
        }

    def is_due(self) -> bool:
        now = time.monotonic()
        # Little is lost early on, and a long scan does not wear out a shared file system.
        usual = min(max(1.0, 0.03 * (now - self._started), 50 * self._save_seconds), 60.0)
        return self.saves and now - self._saved >= (
            usual if self._interval is None else self._interval
        )

    def offer(self, stage: str, state: Callable[[], State]) -> None:
        """`state` is called only if it is saved, perhaps after the scan has moved on."""
        if self._pending is not None and self._pending[0] != stage:
            self._absorb()
        self._pending = stage, state
        if self.is_due():
            self.flush()

    def _absorb(self) -> None:
        if self._pending is not None:
            stage, state = self._pending
            others = {k: v for k, v in self._state.items() if not k.startswith(f"{stage}.")}
            self._state = others | {f"{stage}.{key}": value for key, value in state().items()}

    def flush(self) -> None:
        if self._save is not None and self._pending is not None:
            start = time.monotonic()
            self._absorb()
            self._save(self._state)
            self._pending, self._saved = None, time.monotonic()
            self._save_seconds = self._saved - start

    @contextlib.contextmanager
    def saving_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with contextlib.suppress(RunError):
                self.flush()
            raise

    def say(self, remark: str) -> None:
        if self.shows_progress:
            print(remark, file=sys.stderr, flush=True)

    def bar(self, title: str) -> contextlib.AbstractContextManager[Show]:
        """Gives a function that shows the fraction done and a remark."""
        if self.shows_progress:
            return shown_progress(title)
        return contextlib.nullcontext(lambda fraction, remark: None)


def stop_for(number: int) -> BaseException:
    """The exception by which a signal ends a scan."""
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


@contextlib.contextmanager
def on_stop_signals(action: Callable[[BaseException], None]) -> Iterator[Callable[[], None]]:
    """Hands Ctrl-C and SIGTERM to `action`.

    Gives a function that takes them back from a library.
    """
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in STOP_SIGNALS if is_main}

    def install() -> None:
        for number in before:
            signal.signal(number, lambda received, frame: action(stop_for(received)))

    install()
    try:
        yield install
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def raise_now(error: BaseException) -> None:
    raise error
