"""Plots of ensembles, significances and tests of the background."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from .components import COLORS, chosen, legend, new_axes, new_figure, nth_color
from .labels import safe

_RANK_BINS = 10
_LEVELS = np.linspace(0, 1, 51)


def ranked_names(result: Any) -> list[str]:
    """The quantities of an ensemble that have a truth to compare with."""
    return result.table.drop_nulls("truth")["name"].unique(maintain_order=True).to_list()


def ensemble_size(quantities: int) -> tuple[float, float]:
    return 10.5, 0.5 + 2.1 * quantities


def ensemble(
    result: Any, quantities: Iterable[str] | str | None = None, *, figure: Figure | None = None
) -> Figure:
    """For each quantity of `checks.ensemble`: its bias, its coverage and the ranks of its truth.

    The grey bands hold 95% of ensembles whose intervals are right.

    Args:
        result: From `checks.ensemble`.
        quantities: The names of those to show.
    """
    from scipy.stats import binom

    names = chosen("quantity", quantities, ranked_names(result))
    figure = new_figure(ensemble_size(len(names))) if figure is None else figure
    kinds = {"as scanned": "", "corrected": "corrected_"}
    kinds = {k: prefix for k, prefix in kinds.items() if f"{prefix}rank" in result.table.columns}
    panels = figure.subplots(len(names), 3, squeeze=False)
    for name, (bias, coverage, ranks) in zip(names, panels, strict=True):
        rows, artists = result.table.filter(result.table["name"] == name), []
        for color, prefix in zip(COLORS[1::-1], kinds.values(), strict=False):
            errors = (rows[prefix + "median"] - rows["truth"]).to_numpy()
            bias.hist(errors[np.isfinite(errors)], 20, histtype="step", color=color)
            bias.axvline(np.nanmean(errors), color=color, linestyle="--", linewidth=1)
            own = rows[prefix + "rank"].drop_nulls().to_numpy()
            covered = [np.mean(np.abs(own - 0.5) <= x / 2) if own.size else np.nan for x in _LEVELS]
            artists += coverage.plot(_LEVELS, covered, color=color)
            ranks.hist(own, _RANK_BINS, range=(0, 1), histtype="step", color=color)
        grey: dict[str, Any] = {"color": "0.85", "linewidth": 0, "zorder": 0}
        low, high = binom.interval(0.95, rows.height, _LEVELS)
        coverage.fill_between(_LEVELS, low / rows.height, high / rows.height, **grey)
        ranks.axhspan(*binom.interval(0.95, rows.height, 1 / _RANK_BINS), **grey)
        bias.axvline(0, color="black", linewidth=0.8)
        bias.set(xlabel="Median − truth", ylabel="Skies")
        bias.xaxis.set_major_locator(MaxNLocator(4))
        bias.set_title(safe(name), loc="left", fontsize=10)
        coverage.set(xlabel="Credibility", ylabel="Coverage", xlim=(0, 1), ylim=(0, 1))
        ranks.set(xlabel="Rank of the truth", ylabel="Skies", xlim=(0, 1))
        if name == names[0]:
            legend(coverage, artists, list(kinds), loc="upper left")
    return figure


def significance(result: Any, *, ax: Axes | None = None) -> Axes:
    """The share of `checks.significance`'s skies that reach each statistic, and the data's.

    Args:
        result: From `checks.significance`.
    """
    ax, values = new_axes(ax), np.sort(result.simulated)
    (skies,) = ax.step(values, 1 - np.arange(values.size) / values.size, color=COLORS[0])
    data = ax.axvline(result.statistic, color="black", linestyle="--")
    ax.set(yscale="log", xlabel=r"$2\,\Delta \ln L$", ylabel="Share of skies at or above")
    chance = f"{'≤' if result.is_limit else '='} {result.p_value:.2g}"
    legend(
        ax, [skies, data], ["skies of the simpler model", f"data, p {chance}"], loc="upper center"
    )
    return ax


def background_size(table: Any) -> tuple[float, float]:
    return 10.5, max(3.6, 1.2 + 0.26 * table["scale"].null_count())


def background(result: Any, *, figure: Figure | None = None) -> Figure:
    """The statistics of `checks.background_test`, with bars that hold 95% of simulated skies.

    Those that fail, once all the tests are allowed for, are crosses.

    Args:
        result: From `checks.background_test`.
    """
    table = getattr(result, "table", result)
    figure = new_figure(background_size(table)) if figure is None else figure
    power, halves = figure.subplots(1, 2)
    bins, artists = table["bin"].unique(maintain_order=True).to_list(), []

    def mark(row: dict[str, Any]) -> dict[str, Any]:
        color = nth_color(bins.index(row["bin"]))
        return {"color": color, "marker": "X" if row["global_p_value"] <= 0.05 else "o"}

    bar: dict[str, Any] = {"alpha": 0.25, "linewidth": 7}
    for row in table.drop_nulls("scale").iter_rows(named=True):
        scale = row["scale"] * math.exp(0.4 * ((bins.index(row["bin"]) + 0.5) / len(bins) - 0.5))
        power.vlines(scale, row["low"], row["high"], color=mark(row)["color"], **bar)
        artists += power.plot(scale, row["statistic"], linestyle="", **mark(row))
    power.axhline(1, color="black", linewidth=0.8)
    power.set(xscale="log", xlabel="Angular scale [deg]", ylabel="Power / that of simulated skies")
    power.set_xticks(table["scale"].drop_nulls().unique().to_list())
    power.xaxis.set_major_formatter(FuncFormatter(lambda scale, _: f"{scale:.2g}"))
    power.xaxis.set_minor_formatter(NullFormatter())
    power.set_ylim(bottom=0)
    if len(bins) > 1:
        keys = [power.plot([], [], "o", color=nth_color(i))[0] for i in range(len(bins))]
        legend(power, keys, bins)

    rows, labels = list(table.filter(table["scale"].is_null()).iter_rows(named=True)), []
    for place, row in enumerate(rows):
        # Each row is scaled to its own bar, since norms are known to very different precision.
        middle, reach = (row["high"] + row["low"]) / 2, max(row["high"] - row["low"], 1e-300) / 4
        halves.hlines(place, -2, 2, color=mark(row)["color"], **bar)
        halves.plot((row["statistic"] - middle) / reach, place, **mark(row))
        name = ".".join(filter(None, (row["bin"], row["component"])))
        labels.append(safe(", ".join(filter(None, (name, row["test"].replace("and", "−"))))))
    halves.axvline(0, color="black", linewidth=0.8)
    halves.set_yticks(range(len(rows)), labels, fontsize=8)
    halves.set(
        xlabel="Statistic [σ of simulated skies]",
        ylim=(len(rows) - 0.5, -0.5 - (not rows)),
    )
    return figure
