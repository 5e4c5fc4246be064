"""A figure as a file. Matplotlib is loaded only when one is saved."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..runtime.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_figure(
    path: Path,
    size: tuple[float, float],
    draw: Callable[["Figure"], object],
    layout: Any = "constrained",
) -> Path:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    # A label is text: it is never handed to TeX, and a missing glyph does not spoil a run.
    with rc_context({"text.usetex": False}), warnings.catch_warnings():
        # corner imports ArviZ if it is installed, which announces its own plans.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently|constrained_layout")
        figure = Figure(figsize=size, layout=layout)
        draw(figure)
        figure.savefig(buffer, format=path.suffix[1:], dpi=min(150, 2400 / size[0]))
    write_atomically(path, buffer.getvalue())
    return path
