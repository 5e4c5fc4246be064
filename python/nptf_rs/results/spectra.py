"""Each component's intensity, band by band."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ..arguments.values import Floats
from .quantiles import quantile_columns
from .record import Record
from .run_data import RunData


def own_name(component: Record) -> str:
    """Without its bin's."""
    return component["name"].removeprefix(f"{component['bin']}." if component["bin"] else "")


def own_label(component: Record) -> str:
    return component["label"].removesuffix(f", {component['bin']}" if component["bin"] else "")


def energies_of(run: RunData, name: str) -> tuple[float, float] | None:
    """Those of a bin's map, or else the band of one of its spectra."""
    own = (each for each in run.record["components"] if each["bin"] == name)
    stated = [run.bin(name).get("energies"), *(each["definition"]["energies"][0] for each in own)]
    return next(((ends[0], ends[1]) for ends in stated if ends and ends[0] < ends[1]), None)


def spectrum_table(
    run: RunData, intensities: Mapping[str, Floats], quantiles: Sequence[float]
) -> pl.DataFrame:
    """`intensities` has each component's at every draw."""
    rows: list[dict[str, Any]] = []
    for component in run.record["components"]:
        low, high = energies_of(run, component["bin"]) or (None, None)
        values = quantile_columns(intensities[component["name"]][:, None], run.weights, quantiles)
        rows.append(
            {
                "component": own_name(component),
                "bin": component["bin"],
                "energy_low": low,
                "energy_high": high,
                **{name: column[0] for name, column in values.items()},
                # E² dN/dE at the band's geometric center, which is exact for an index of 2.
                **{
                    f"e2_{name}": low and high and column[0] * low * high / (high - low)
                    for name, column in values.items()
                },
            }
        )
    names = list(dict.fromkeys(row["component"] for row in rows))
    rows.sort(key=lambda row: (names.index(row["component"]), row["energy_low"] or np.inf))
    numbers = dict.fromkeys(list(rows[0])[2:], pl.Float64)
    return pl.DataFrame(rows, schema_overrides=numbers)
