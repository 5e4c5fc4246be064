"""An exact run's candidates in words and short tables, for the terminal and the page."""

import math
from typing import Any

import polars as pl

from ..arguments.messages import show_angle
from ..results.candidates import LIKELY, SourceScene
from ..results.fluxes import FluxUnit
from ..results.rounding import Rounded

SHOWN = 20


def headline(scene: SourceScene, table: pl.DataFrame) -> str:
    where = f" in {', '.join(scene.record['bins'])}" if scene.record["bins"][0] else ""
    if table.is_empty():
        return f"No place{where} stands out as a source."
    likely, first = table.filter(pl.col("probability") >= LIKELY), table.row(0, named=True)
    radius = first["radius"]
    reach = show_angle(math.radians(radius)) if scene.chart.is_on_sky else f"{radius:.2g} pixels"
    text = (
        f"Of {table.height:,} candidates{where}, {likely.height:,} are likelier than not to have "
        f"a source of {first['min_counts']:g} counts or more within {reach}."
    )
    if "match" in table.columns:
        text += f" The catalog has {likely['match'].count():,} of those."
    return text


def short_table(scene: SourceScene, table: pl.DataFrame) -> pl.DataFrame:
    """As text. A position has a digit more than its pixels call for."""
    digits = len(f"{int(10 / scene.chart.side)}")
    unit = "erg" if FluxUnit.usual(scene.run).name == "erg" else "photons"
    populations = {f"p_{name}": name for name in scene.record["populations"].values()}

    def cells(row: dict[str, Any]) -> dict[str, str]:
        own = {
            "number": str(row["number"]),
            "lon": f"{row['lon']:.{digits}f}",
            "lat": f"{row['lat']:.{digits}f}",
            "error": f"{row['position_error']:.{digits}f}",
            "probability": f"{row['probability']:.2f}",
            "prior": f"{row['prior_probability']:.2f}",
            "counts": f"{row['counts']:.0f}",
            f"{unit} / cm² / s": Rounded.between(
                row["flux_low"], row["flux"], row["flux_high"]
            ).text(),
        }
        if len(populations) > 1:
            best = max(populations, key=row.__getitem__)
            own["population"] = f"{populations[best]} ({row[best]:.0%})"
        if table["pile"].count():
            own["pile"] = str(row["pile"] or "")
        return own | ({"match": row["match"] or ""} if "match" in row else {})

    return pl.DataFrame(list(map(cells, table.iter_rows(named=True))))
