"""The table of `Posterior.results`, as text and as LaTeX."""

import itertools
from collections.abc import Mapping
from typing import Any

import polars as pl

from ..results.rounding import Rounded
from .latex import escaped, tabular

LEGEND = (
    "Errors hold 68% of the posterior, and limits 95%. A number with * leans on a prior, which the "
    "CSV form names."
)


def _value(row: Mapping[str, Any], is_latex: bool) -> str:
    sign, own = "", Rounded.between(row["q16"], row["median"], row["q84"])
    for key, mark in (("lower_limit", ">"), ("upper_limit", "<")):
        if row[key] is not None:
            sign, own = f"${mark}$ " if is_latex else f"{mark} ", Rounded.limit(row[key])
    star = ("$^*$" if is_latex else " *") * bool(row["leans_on"])
    return sign + (own.latex() if is_latex else own.text()) + star


def side_by_side(tables: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """With a column for each run. A row that one of them lacks is empty there."""
    rows: dict[tuple[Any, ...], dict[str, str]] = {}
    for name, table in tables.items():
        # Two components may have one label.
        numbered = table.with_columns(turn=pl.int_range(pl.len()).over("component", "quantity"))
        for row in numbered.rows(named=True):
            key = row["component"], row["quantity"], row["unit"], row["turn"]
            rows.setdefault(key, {})[name] = _value(row, is_latex=False)
    labels = list(dict.fromkeys(key[0] for key in rows))
    ordered = sorted(rows, key=lambda key: (not key[0], labels.index(key[0])))
    cells = [(*key[:2], *(rows[key].get(name, "") for name in tables), key[2]) for key in ordered]
    heads = ["component", "quantity", *(f"{name} " for name in tables), "unit"]
    return pl.DataFrame(cells, heads, orient="row")


def latex(table: pl.DataFrame) -> str:
    def cells(row: Mapping[str, Any]) -> list[str]:
        return [escaped(row["quantity"]), _value(row, is_latex=True), escaped(row["unit"])]

    groups = itertools.groupby(table.rows(named=True), lambda row: row["component"])
    heads = ["Component", "Quantity", "Value", "Unit"]
    return tabular(heads, [(label, list(map(cells, rows))) for label, rows in groups])
