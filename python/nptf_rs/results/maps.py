"""The data and the model in each fitted pixel, as a table that a run folder can keep."""

import numpy as np
import polars as pl

from .._values import Floats
from ..likelihood.base import BaseLikelihood, Theta
from ..likelihood.expected import expected_counts
from .record import Record


def pixel_table(likelihood: BaseLikelihood, theta: Theta) -> pl.DataFrame:
    theta = likelihood._vector(theta)
    parts = []
    for name, values in likelihood._bin_values(theta).items():
        one = likelihood._bins[name]
        columns = {
            "pixel": np.flatnonzero(one.kept),
            "counts": one.sky.counts[one.kept],
            "poissonian": expected_counts(likelihood, theta, name, one.smooth),
            "sources": expected_counts(likelihood, theta, name, one.populations),
            "log_likelihood": one.kernel.evaluate(values, likelihood.threads, pixels=True)[2][0],
        }
        parts.append(pl.DataFrame(columns).with_columns(bin=pl.lit(name)))
    return pl.concat(parts)


def whole_map(table: pl.DataFrame, energy_bin: Record, column: str) -> Floats:
    rows = table["bin"].to_numpy() == energy_bin["name"]
    values = np.full(energy_bin["geometry"]["shape"], np.nan)
    values.flat[table["pixel"].to_numpy()[rows]] = table[column].to_numpy()[rows]
    return values
