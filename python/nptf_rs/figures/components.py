"""Plots of spectra, flux fractions and the count histogram."""

import colorsys
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arguments.messages import check_choice
from ..errors import InputError
from ..results.posterior import Posterior
from ..results.spectra import own_label, own_name
from ..sky.maps import MapLike
from .labels import safe

# Okabe and Ito's colors, which stay apart under color blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MORE_COLORS = ("#882255", "#999933", "#332288", "#888888", "#8C510A")
AXES_SIZE = (5.6, 4.2)


def new_figure(size: tuple[float, float], layout: Any = "constrained") -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout=layout)


def new_axes(ax: Axes | None) -> Axes:
    ax = new_figure(AXES_SIZE).add_subplot() if ax is None else ax
    ax.tick_params(which="both", direction="in", top=True, right=True)
    return ax


def chosen(kind: str, names: Iterable[str] | str | None, known: Sequence[str]) -> list[str]:
    chosen = list(known if names is None else [names] if isinstance(names, str) else names)
    for name in chosen:
        check_choice(kind, name, known)
    if not chosen:
        raise InputError(f"there is no {kind} to plot")
    return chosen


def nth_color(place: int) -> str:
    """No two are the same. After the named ones, hues follow at the golden angle."""
    named = COLORS + _MORE_COLORS
    if place < len(named):
        return named[place]
    return to_hex(colorsys.hsv_to_rgb(place * 0.618034 % 1, 0.75, 0.6 + 0.3 * (place % 2)))


def color_of(posterior: Posterior, component: str) -> str:
    """The same in every plot."""
    order = [*posterior.populations, *posterior.components]
    return nth_color(list(dict.fromkeys(order)).index(component))


def legend(ax: Axes, artists: list[Any], labels: list[str], **options: Any) -> None:
    # Set afterwards, as Matplotlib would drop a label that begins with an underscore.
    box = ax.legend(artists, ["-"] * len(artists), frameon=False, **options)
    for artist, text, label in zip(artists, box.get_texts(), labels, strict=True):
        artist.set_label(safe(label))
        text.set_text(safe(label))


def spectra(
    posterior: Posterior,
    components: Iterable[str] | str | None = None,
    *,
    ax: Axes | None = None,
    mask: MapLike | None = None,
) -> Axes:
    """E² dN/dE in each energy bin: the median, with 68% and 95% bands."""
    table = posterior.spectra((0.025, 0.16, 0.5, 0.84, 0.975), mask=mask)
    if table["energy_low"].has_nulls():
        raise InputError("a plot of spectra needs each bin's energies: give its Sky `energies`")
    record = posterior.run.record["components"]
    record = sorted(record, key=lambda each: each["kind"] != "sources")
    firsts: dict[str, Any] = {}
    for each in record:
        firsts.setdefault(own_name(each), each)
    names, ax = chosen("component", components, list(firsts)), new_axes(ax)
    artists, tops = [], []
    for name in names:
        rows = table.to_numpy()[table["component"].to_numpy() == name, 2:].astype(float)
        ends, heights = rows[:, :2], np.clip(rows[:, -5:], 1e-300, 1e300)
        color = color_of(posterior, firsts[name]["name"])
        for edges, own in zip(ends, heights, strict=True):
            ax.fill_between(edges, own[0], own[4], color=color, alpha=0.13, linewidth=0)
            ax.fill_between(edges, own[1], own[3], color=color, alpha=0.28, linewidth=0)
            ax.plot(edges, [own[2]] * 2, color=color, linewidth=1)
        artists += ax.plot(
            np.sqrt(ends.prod(axis=1)), heights[:, 2], "o", color=color, markersize=4
        )
        tops += [top for top in heights[:, 3] if 1e-300 < top < 1e300]
    ax.set(xscale="log", yscale="log", xmargin=0.03, xlabel="$E$ [GeV]")
    if tops:
        # The room above is for the legend.
        low, high = max(min(tops) / 10, 1e-5 * max(tops)), max(tops)
        ax.set_ylim(low, high * (high / low) ** (0.1 + 0.1 * math.ceil(len(names) / 2)))
    ax.set_ylabel(r"$E^2\,dN/dE$ [GeV cm$^{-2}$ s$^{-1}$ sr$^{-1}$]")
    legend(ax, artists, [own_label(firsts[name]) for name in names], ncols=2, loc="upper right")
    return ax


def flux_fractions(
    posterior: Posterior,
    components: Iterable[str] | str | None = None,
    *,
    ax: Axes | None = None,
    mask: MapLike | None = None,
    max_flux: float = np.inf,
) -> Axes:
    """The posterior of each component's share of the observed photons.

    By default, components that are fixed or that give most of the photons are left out.
    """
    table = posterior.flux_fractions(mask=mask, max_flux=max_flux)
    percents = {name: 100 * table[name].to_numpy() for name in table.columns}
    if components is None:
        varying = [name for name, values in percents.items() if values.min() < values.max()]
        components = [name for name in varying if np.median(percents[name]) < 50] or varying or None
    names, ax = chosen("component", components, posterior.components), new_axes(ax)
    artists, labels, ends = [], [], []
    for name, label in zip(names, posterior.run.labels(names), strict=True):
        finite = percents[name][np.isfinite(percents[name])]
        unbounded = 1 - finite.size / table.height
        labels.append(label + (f" (infinite in {unbounded:.0%} of samples)" if unbounded else ""))
        low, high = np.quantile(finite, [0.001, 0.995]) if finite.size else (0.0, 1.0)
        # A heavy tail would squeeze everything else against the axis.
        high = min(high, 3 * np.quantile(finite, 0.84)) if finite.size and low >= 0 else high
        heights, edges = np.histogram(finite, 30, (low, max(low, high)))
        color = color_of(posterior, name)
        heights = heights / max(heights.max(), 1)
        ax.stairs(heights, edges, color=color, fill=True, alpha=0.15)
        artists.append(ax.stairs(heights, edges, color=color, linewidth=1.5))
        ends += [edges[0], edges[-1]]
    ax.set(xlim=(min(0, *ends), 1.05 * max(ends)), ylim=(0, 1.15 + 0.1 * len(names)))
    ax.set(
        xlabel="Flux fraction [% of the observed photons]", ylabel="Posterior density / its peak"
    )
    ax.set_yticks([0, 0.5, 1])
    legend(ax, artists, labels)
    return ax


def count_histogram(histogram: pl.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of `checks.count_histogram`: observed pixels against the predicted 68% and 95%
    bands.

    Args:
        histogram: From `checks.count_histogram`.
    """
    ax = new_axes(ax)
    edges = np.arange(histogram.height + 1) - 0.5
    for low, high, alpha in (("q2.5", "q97.5", 0.15), ("q16", "q84", 0.3)):
        floor = np.maximum(histogram[low].to_numpy(), 0.1)
        top = np.maximum(histogram[high].to_numpy(), floor)
        ax.stairs(top, edges, baseline=floor, fill=True, color=COLORS[0], alpha=alpha, linewidth=0)
    model = ax.stairs(histogram["expected"], edges, baseline=None, color=COLORS[0])
    (data,) = ax.plot(histogram["count"], histogram["observed"], "o", color="black", markersize=2.5)
    ax.set(
        yscale="log", xmargin=0.01, xlabel="Photons in a pixel [counts]", ylabel="Number of pixels"
    )
    ax.set_ylim(bottom=0.3)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, [data, model], ["observed", "posterior prediction"])
    return ax
