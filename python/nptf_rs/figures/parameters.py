"""Plots of the parameters: triangles, and the weights of mixtures."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arguments.messages import check_choice
from ..arguments.values import Floats
from ..errors import InputError
from ..results.posterior import Posterior
from ..results.quantiles import QUANTILES, quantile_columns
from ..results.rounding import Rounded
from .components import COLORS, chosen, new_figure, nth_color
from .labels import parameter_label, safe

MAX_TRIANGLE = 12
"""With more parameters than this, a triangle cannot be read."""


def triangle_size(parameters: int) -> tuple[float, float]:
    return (1.5 * parameters + 2,) * 2


def triangle_columns(
    posterior: Posterior, names: list[str], truth: Mapping[str, float] | None
) -> tuple[list[Any], Floats, Floats, Floats, Floats]:
    """The parameters, their samples as drawn, the ends of their axes, and their truths or NaN."""
    run, physical = posterior.run, posterior.samples
    described = [run.parameters[name] for name in names]
    samples = np.column_stack(
        [np.log10(physical[p["name"]]) if p["is_log"] else physical[p["name"]] for p in described]
    )
    samples = np.tile(samples, (len(names) // len(samples) + 1, 1))
    low, high = np.quantile(samples, [0.001, 0.999], axis=0)
    for name in truth or {}:
        check_choice("parameter", name, run.parameters)
    marks = np.array([(truth or {}).get(name, np.nan) for name in names], dtype=float)
    is_log = np.array([p["is_log"] for p in described])
    marks[is_log] = np.log10(marks[is_log])
    low, high = (
        np.fmin(low, marks - 0.05 * (high - low)),
        np.fmax(high, marks + 0.05 * (high - low)),
    )
    margin = np.where(low == high, 1e-3 * np.abs(low) + 1e-300, 0)
    return described, samples, low - margin, high + margin, marks


def panel_titles(posterior: Posterior, described: list[Any]) -> Iterator[str]:
    """From the weighted draws, as the tables are."""
    physical = posterior.run.physical()
    draws = np.column_stack([physical[parameter["name"]] for parameter in described])
    quantiles = quantile_columns(draws, posterior.run.weights, QUANTILES)
    for parameter, *ends in zip(described, *quantiles.values(), strict=True):
        value = Rounded.between(*(np.log10(ends) if parameter["is_log"] else ends))
        yield f"{parameter_label(parameter, with_unit=False)} = {value.latex()}"


def triangle(
    posterior: Posterior,
    parameters: Iterable[str] | None = None,
    *,
    component: str | None = None,
    truth: Mapping[str, float] | None = None,
    figure: Figure | None = None,
    **options: Any,
) -> Figure:
    """The posterior of each parameter and pair, with 68% and 95% contours.

    Args:
        parameters: The names of those to show.
        component: In their place, all the parameters of this one.
        truth: Physical values to mark, by name.
        options: For corner.
    """
    import corner

    if component is not None:
        parameters = posterior.run.parameters_of(
            *chosen("component", component, posterior.components)
        )
    names = chosen("parameter", parameters, list(posterior.run.parameters))
    described, samples, low, high, marks = triangle_columns(posterior, names, truth)
    figure = new_figure(triangle_size(len(names)), None) if figure is None else figure
    defaults = {
        "labels": [parameter_label(parameter) for parameter in described],
        "range": list(zip(low, high, strict=True)),
        "color": COLORS[0],
        "levels": (0.68, 0.95),
        "smooth": 1.0,
        "quantiles": (0.16, 0.5, 0.84),
        "plot_datapoints": False,
        "plot_density": False,
        "fill_contours": True,
        "max_n_ticks": 3,
        "labelpad": 0.08,
        "use_math_text": True,
        "truths": None if truth is None else [None if np.isnan(x) else x for x in marks],
        "truth_color": COLORS[1],
    }
    is_new = not figure.axes
    # corner logs a complaint for each panel whose samples are few.
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        corner.corner(samples, fig=figure, **defaults | options)
    except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
        given = ", ".join([*options, *([] if is_new else ["figure"])]) or "none"
        raise InputError(
            f"a triangle of {', '.join(names)} cannot be drawn with the options given ({given}). "
            f"One such as `truths` needs a value for each, and a figure a panel for "
            f"each pair: {error}"
        ) from None
    finally:
        logging.disable(before)
    if is_new:
        diagonal = figure.axes[:: len(names) + 1]
        for ax, title in zip(diagonal, panel_titles(posterior, described), strict=False):
            ax.set_title(title, fontsize=9)
        inch = 1 / figure.get_figwidth()
        figure.subplots_adjust(
            left=1.3 * inch, bottom=1.3 * inch, right=1 - 0.4 * inch, top=1 - 0.6 * inch
        )
    return figure


def triangle_pages(posterior: Posterior) -> list[list[str]]:
    """The parameters of each component that has any, in sets that can be read."""
    pages = []
    for names in [
        *map(posterior.run.parameters_of, posterior.components),
        posterior.run.psf_parameters,
    ]:
        count = math.ceil(len(names) / MAX_TRIANGLE)
        pages += (
            [list(page) for page in np.array_split(np.array(names, object), count)] if names else []
        )
    return [page for place, page in enumerate(pages) if page not in pages[:place]]


def weights_size(posterior: Posterior) -> tuple[float, float]:
    return 6.0, 0.7 + sum(0.45 + 0.35 * len(m["parts"]) for m in posterior.run.record["mixtures"])


def mixture_weights(
    posterior: Posterior,
    mixtures: Iterable[str] | str | None = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """The posterior of each part's weight, with its median and its 68% and 95% intervals.

    Args:
        mixtures: Each is named by what its weights' names begin with, such as `glow.bulge`.
    """
    known = {m["name"].removesuffix(".weights"): m for m in posterior.run.record["mixtures"]}
    wanted = [known[name] for name in chosen("mixture", mixtures, list(known))]
    figure = new_figure(weights_size(posterior)) if figure is None else figure
    heights = [len(mixture["parts"]) for mixture in wanted]
    axes = figure.subplots(len(wanted), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    samples, edges = posterior.samples, np.linspace(0, 1, 51)
    for ax, mixture in zip(axes, wanted, strict=True):
        for row, name in enumerate(mixture["weights"]):
            weights, color = samples[name].to_numpy(), nth_color(row)
            density = np.histogram(weights, edges)[0]
            tops = row - 0.75 * density / density.max()
            ax.stairs(tops, edges, baseline=row, fill=True, color=color, alpha=0.35, linewidth=0)
            lowest, low, median, high, highest = np.quantile(
                weights, [0.025, 0.16, 0.5, 0.84, 0.975]
            )
            ax.hlines([row, row], [lowest, low], [highest, high], color, linewidth=[1, 3])
            ax.plot(median, row, "o", color=color, markerfacecolor="white", markersize=5)
        ax.set_yticks(range(len(mixture["parts"])), [safe(part) for part in mixture["parts"]])
        ax.set(xlim=(-0.01, 1.01), ylim=(len(mixture["parts"]) - 0.7, -0.9))
        ax.set_title(safe(mixture["label"]), loc="left", fontsize=10)
    axes[-1].set_xlabel("Weight")
    return figure
