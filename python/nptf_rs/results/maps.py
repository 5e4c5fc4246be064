"""The data and the model in each fitted pixel, as a table that a run folder can keep."""

import numpy as np
import polars as pl

from ..arguments.values import Floats
from ..likelihood.base import BaseLikelihood
from ..model.parameters import Theta
from ..sky import SkyMap
from ..sky.geometry import FilePixels, Geometry
from .record import Record


def pixel_table(likelihood: BaseLikelihood, theta: Theta) -> pl.DataFrame:
    theta = likelihood.space.vector(theta)
    assembly, parts = likelihood.assembly, []
    for name, fitted in likelihood.maps.items():
        kernel, values = assembly.kernel_at(theta, name)
        columns = {
            "pixel": np.flatnonzero(fitted.kept),
            "counts": fitted.sky.counts[fitted.kept],
            "poissonian": assembly.mean_counts(theta, name, fitted.smooth),
            "sources": assembly.mean_counts(theta, name, fitted.populations),
            "log_likelihood": kernel.pixel_log_like(values, likelihood.threads),
        }
        parts.append(pl.DataFrame(columns).with_columns(bin=pl.lit(name)))
    return pl.concat(parts)


def whole_map(table: pl.DataFrame, energy_bin: Record, column: str) -> Floats:
    rows = table["bin"].to_numpy() == energy_bin["name"]
    values = np.full(energy_bin["geometry"]["shape"], np.nan)
    values.flat[table["pixel"].to_numpy()[rows]] = table[column].to_numpy()[rows]
    energies = energy_bin.get("energies")
    return SkyMap(
        values, stored_geometry(energy_bin), np.isnan(values), None, energies and tuple(energies)
    )


def stored_geometry(energy_bin: Record) -> Geometry:
    described = energy_bin["geometry"]
    if file := described.get("file"):
        file = FilePixels(**file | {"physical": tuple(file["physical"])})
    return Geometry(**described | {"shape": tuple(described["shape"]), "file": file})


def regions_overlap(maps: pl.DataFrame, one: Record, other: Record) -> bool:
    """Of two bins. Unlike maps that have no place on the sky are taken to."""
    bins = [
        (stored_geometry(own), maps.filter(pl.col("bin") == own["name"])["pixel"].to_numpy())
        for own in (one, other)
    ]
    (fine, pixels), (coarse, others) = sorted(bins, key=lambda own: own[0].pixel_area or 0.0)
    if fine != coarse:
        if not all(each.nside or each.wcs for each in (fine, coarse)):
            return True
        pixels = coarse.pixels_at(fine.galactic_vectors(pixels))
    return bool(np.isin(pixels, others).any())
