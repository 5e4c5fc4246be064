"""A figure as a file. Matplotlib is loaded only when one is saved."""

import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Size = tuple[float, float]
Draw = Callable[["Figure"], object]


def png(size: Size, draw: Draw) -> bytes:
    return rendered("png", size, draw, "constrained")()


def rendered(kind: str, size: Size, draw: Draw, layout: Any) -> Callable[[], bytes]:
    """Draws it now. Compressing a PNG takes half as long again, and any thread may do that."""
    from matplotlib import image, rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    # A label is text: it is never handed to TeX, and a missing glyph does not spoil a run.
    with rc_context({"text.usetex": False}), warnings.catch_warnings():
        # corner imports ArviZ if it is installed, which announces its own plans.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently|constrained_layout")
        figure = Figure(figsize=size, layout=layout, dpi=(dpi := min(150, 2400 / size[0])))
        canvas = FigureCanvasAgg(figure)
        draw(figure)
        if kind != "png":
            figure.savefig(buffer, format=kind)
            return buffer.getvalue
        canvas.draw()
    pixels = np.array(canvas.buffer_rgba())

    def compressed() -> bytes:
        image.imsave(buffer, pixels, format="png", origin="upper", dpi=dpi)
        return buffer.getvalue()

    return compressed
