"""The commands' triangles. Matplotlib spends most of a triangle's time on its many axes, so these
have only one, in which panel (row, column) is the unit square at (column, -row - 1)."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from ..arguments.values import Floats
from ..results.posterior import Posterior
from .components import COLORS
from .labels import parameter_label
from .parameters import panel_titles, triangle_columns

_BINS = 20
_SIDE, _TICK = 0.95, 0.035
_SHADES = {0.95: 0.33, 0.68: 1.0}
_OUTLINE = _SIDE * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])


def draw(
    posterior: Posterior, names: list[str], truth: Mapping[str, float] | None, figure: Figure
) -> None:
    described, samples, low, high, marks = triangle_columns(posterior, names, truth)
    places, marks = (samples - low) / (high - low), _SIDE * (marks - low) / (high - low)
    count, inch = len(names), 1 / figure.get_figwidth()
    ax = figure.add_axes((1.3 * inch, 1.3 * inch, 1 - 1.7 * inch, 1 - 1.9 * inch))
    ax.set(xlim=(0, count), ylim=(-count, 0))
    ax.set_axis_off()
    frames, steps, quantiles, truths = [], [], [], []
    regions: dict[float, list[Path]] = {share: [] for share in _SHADES}
    for column, row in itertools.combinations_with_replacement(range(count), 2):
        corner = np.array([column, -row - 1])
        frames.append(corner + _OUTLINE)
        truths.append(corner + _upright(marks[column]))
        if row == column:
            steps.append(corner + _histogram(places[:, row]))
            middles = np.quantile(places[:, row], [0.16, 0.5, 0.84])
            quantiles += [corner + _upright(_SIDE * place) for place in middles]
            continue
        truths.append(corner + _upright(marks[row])[:, ::-1])
        for share, paths in regions.items():
            paths += _region(places[:, column], places[:, row], share, corner)
    for place, title in enumerate(panel_titles(posterior, described)):
        parameter, middle = described[place], place + _SIDE / 2
        ax.text(middle, _SIDE - place - 0.96, title, ha="center", va="bottom", size=9)
        frames += _label(ax, place, count, parameter_label(parameter), low[place], high[place])
    for share, paths in regions.items():
        fill = to_rgba(COLORS[0], _SHADES[share])
        ax.add_collection(PathCollection(paths, facecolor=fill, edgecolor=COLORS[0]), False)
    for lines, style in (
        (steps, {"color": COLORS[0]}),
        (quantiles, {"color": COLORS[0], "linestyle": "dashed"}),
        (truths, {"color": COLORS[1]}),
        (frames, {"color": "black", "linewidth": 0.8}),
    ):
        ax.add_collection(LineCollection(lines, clip_on=False, **style), False)


def _upright(place: float) -> Floats:
    return np.array([[place, 0], [place, _SIDE]])


def _histogram(places: Floats) -> Floats:
    heights, edges = np.histogram(places, _BINS, (0, 1))
    tops = np.repeat(0.9 * heights / max(heights.max(), 1), 2)
    return _SIDE * np.column_stack([np.repeat(edges, 2)[1:-1], tops])


def _region(x: Floats, y: Floats, share: float, corner: Floats) -> list[Path]:
    """Where the smoothed density is highest."""
    from contourpy import contour_generator
    from scipy.ndimage import gaussian_filter

    density = gaussian_filter(np.histogram2d(y, x, _BINS, [(0, 1), (0, 1)])[0], 1.0)
    falling = np.sort(density, axis=None)[::-1]
    level = falling[np.searchsorted(np.cumsum(falling), share * falling.sum())]
    grid = _SIDE * np.clip((np.arange(_BINS + 2) - 0.5) / _BINS, 0, 1)
    contours = contour_generator(grid, grid, np.pad(density, 1, "edge"), fill_type="OuterCode")
    outlines: Any = contours.filled(level, falling[0] + 1)
    return [Path(corner + points, codes) for points, codes in zip(*outlines, strict=True)]


def _label(ax: Any, place: int, count: int, label: str, low: float, high: float) -> list[Floats]:
    """Writes a name and its numbers below a column and beside a row, and gives their ticks."""
    values = np.asarray(MaxNLocator(3, prune="lower").tick_values(low, high))
    ticks, style = [], {"rotation": 45, "size": 10, "rotation_mode": "anchor", "ha": "right"}
    inner = values[(low <= values) & (values <= high)]
    digits = 2 + int(np.ceil(np.log10(max(abs(low), abs(high)) / (high - low))))
    for value in inner:
        text = f"{round(value / (high - low), 12) and value:.{max(digits, 5)}g}".replace("-", "−")
        offset = _SIDE * (value - low) / (high - low)
        x, y = place + offset, offset - place - 1
        ax.text(x, -count - 2 * _TICK, text, va="center", **style)
        ticks += [np.array([[x, -row - 1], [x, -row - 1 - _TICK]]) for row in range(place, count)]
        if place:
            ax.text(-2 * _TICK, y, text, va="center", **style)
            ticks += [np.array([[column, y], [column - _TICK, y]]) for column in range(place)]
    ax.text(place + _SIDE / 2, -count - 0.45, label, ha="center", va="top")
    if place:
        ax.text(
            -0.48, _SIDE / 2 - place - 1, label, ha="right", va="center", rotation=90, ma="center"
        )
    return ticks
