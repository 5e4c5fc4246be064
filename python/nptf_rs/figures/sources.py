"""Pictures of where an exact fit finds its sources."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..results.candidate_files import checked_table
from ..results.candidates import LIKELY, SourceScene
from ..results.posterior import Posterior
from .components import new_figure
from .maps import FIELD_SIZE, high_end, mark, sky_map

CANDIDATES_SIZE = (8.0, 8.8)
_SURE = 0.9
# The area of a ring, in points squared: of each of few, and of all together.
_RING, _RINGS = 160.0, 16_000.0


def candidates(
    posterior: Posterior,
    table: pl.DataFrame | None = None,
    *,
    catalog: Any = None,
    ax: Axes | None = None,
    energy_bin: str | None = None,
) -> Axes:
    """An exact fit's candidates as rings on the counts, and a catalog's sources as crosses.

    Args:
        table: From `Posterior.candidates`. By default it has those that are likelier than not.
        energy_bin: The name of the bin to show. By default, bands with the same sources are added.
    """
    scene = SourceScene.of(posterior.run, energy_bin)
    table = scene.candidates(None, None, LIKELY) if table is None else checked_table(table)
    bins = scene.record["bins"] if energy_bin is None else [energy_bin]
    counts = np.nansum([posterior.data_map(energy_bin=name) for name in bins], axis=0)
    ax = new_figure(CANDIDATES_SIZE).add_subplot() if ax is None else ax
    options: Any = {"norm": PowerNorm(0.5, 0, high_end(counts[counts > 0])), "cmap": "gray_r"}
    sky_map(posterior, counts, label="counts / pixel", ax=ax, energy_bin=bins[0], **options)
    ax.images[0].set_cmap(ax.images[0].get_cmap().with_extremes(bad="#e3ecf5"))
    area, chance = max(min(_RING, _RINGS / max(table.height, 1)), 12), pl.col("probability")
    is_piled = pl.col("pile").is_not_null() if "pile" in table.columns else pl.lit(False)
    kinds = [
        (f"probability {_SURE} or more", "tab:red", "o", (chance >= _SURE) & ~is_piled),
        (
            f"{LIKELY} to {_SURE}",
            "tab:orange",
            "o",
            chance.is_between(LIKELY, _SURE, "left") & ~is_piled,
        ),
        (f"under {LIKELY}", "tab:olive", "o", (chance < LIKELY) & ~is_piled),
        ("in a pile", "tab:purple", "s", is_piled),
    ]
    for label, color, marker, is_own in kinds:
        if (own := table.filter(is_own)).height:
            style = {"s": area, "facecolors": "none", "edgecolors": color, "linewidths": 1.1}
            places = own["lon"].to_numpy(), own["lat"].to_numpy()
            mark(posterior, ax, places, bins[0], label=label, marker=marker, **style)
    if catalog is not None:
        points = scene.chart.placed(catalog)[1]
        places = scene.chart.lon_lat(
            points[np.isin(scene.chart.pixels_at(points), scene.fitted_pixels)]
        )
        style = {"s": area / 4, "color": "tab:blue", "linewidths": 0.7}
        mark(posterior, ax, places, bins[0], label="catalog", marker="x", **style)
    if ax.collections:
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, columnspacing=1
        )
    return ax


def without_sources(
    posterior: Posterior, *, figure: Figure | None = None, energy_bin: str | None = None
) -> Figure:
    """The counts, and the same less an exact fit's `source_map`."""
    data = posterior.data_map(energy_bin=energy_bin)
    left = data - posterior.source_map(energy_bin=energy_bin)
    figure = new_figure(FIELD_SIZE) if figure is None else figure
    panels = {"Data": data, "Data − the sources' light": left}
    options: Any = {
        "vmin": 0,
        "vmax": 1.5 * high_end(left),
        "cmap": "inferno",
        "energy_bin": energy_bin,
    }
    for ax, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        sky_map(posterior, values, label="counts / pixel", ax=ax, **options).set_title(title)
    return figure
