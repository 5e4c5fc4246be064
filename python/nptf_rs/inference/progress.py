"""Showing how far a stage has come: a bar on a terminal, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Show = Callable[[float, str], None]

# A log gets a line after a tenth of the time so far, within these limits in seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 10.0, 300.0


@contextlib.contextmanager
def progress(title: str) -> Iterator[Show]:
    """The last remark stays only if it came with a fraction of 1. Any other is out of date."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    furthest, closing = 0.0, ""
    with (_bar if is_watched else _lines)(title) as display:

        def show(fraction: float, remark: str) -> None:
            nonlocal furthest, closing
            furthest, closing = min(max(furthest, fraction), 0.99), remark if fraction >= 1 else ""
            display(furthest, remark)

        yield show
        display(1.0, closing)


@contextlib.contextmanager
def _bar(title: str) -> Iterator[Show]:
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
    with tqdm(desc=title, total=1.0, bar_format=layout, mininterval=0.2, miniters=0) as bar:

        def display(fraction: float, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.n = fraction
            bar.update(0)

        yield display


@contextlib.contextmanager
def _lines(title: str) -> Iterator[Show]:
    from tqdm import tqdm

    started, due = time.monotonic(), 0.0

    def display(fraction: float, remark: str) -> None:
        nonlocal due
        elapsed = time.monotonic() - started
        if elapsed >= due or fraction == 1:
            due = elapsed + min(max(_SHORTEST_PAUSE, 0.1 * elapsed), _LONGEST_PAUSE)
            line = f"{title} {fraction:.0%} after {tqdm.format_interval(elapsed)}"
            print(f"{line}, {remark}" if remark else line, file=sys.stderr, flush=True)

    yield display
