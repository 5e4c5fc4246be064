"""A table of candidates as a FITS, CSV or DS9 region file."""

import io
import os
import re
from pathlib import Path

import polars as pl

from ..errors import InputError
from ..runtime.files import as_path, write_new
from .candidates import LIKELY, SourceScene
from .fluxes import FluxUnit

_ANGLES = ("lon", "lat", "ra", "dec", "position_error", "radius", "separation")
_PLACES = ("number", "lon", "lat", "probability", "radius")


def checked_path(given: str | os.PathLike[str], overwrite: bool, is_picture: bool = False) -> Path:
    if (path := as_path(given)).suffix.lower() not in _WRITERS and not is_picture:
        raise InputError(f"{path} must end in .fits, .csv or .reg, which says what to write")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists: give overwrite=True or --overwrite to replace it")
    return path


def write_candidates(scene: SourceScene, table: pl.DataFrame, path: Path) -> None:
    write_new(path, _WRITERS[path.suffix.lower()](scene, checked_table(table)))


def checked_table(table: pl.DataFrame) -> pl.DataFrame:
    if not isinstance(table, pl.DataFrame) or not set(_PLACES) <= set(table.columns):
        raise InputError(f"expected a table from `candidates`, with its {', '.join(_PLACES)}")
    return table


def _fits(scene: SourceScene, table: pl.DataFrame) -> bytes:
    """FITS has only ASCII, and so other letters are written as Python escapes them."""
    from astropy.table import MaskedColumn, Table

    def plain(text: str) -> str:
        return re.sub(r"[^ -~]", lambda own: own[0].encode("unicode_escape").decode(), text)

    is_erg = FluxUnit.usual(scene.run).name == "erg"
    units = dict.fromkeys(_ANGLES, "deg" if scene.chart.is_on_sky else "pix") | {"counts": "count"}
    units |= dict.fromkeys(
        ("flux", "flux_low", "flux_high"), f"{'erg' if is_erg else 'ph'} / (cm2 s)"
    )
    frame = scene.chart.geometry.frame or "galactic" if scene.chart.is_on_sky else "pixels"
    written = Table(meta={"EXTNAME": "CANDIDATES", "LONLAT": frame, "RADESYS": "ICRS"})
    for column in table:
        if column.dtype == pl.String:
            values = (
                pl.Series(list(map(plain, column.fill_null(""))), dtype=pl.String)
                .to_numpy()
                .astype(str)
            )
        else:
            values = column.fill_null(strategy="zero").to_numpy()
        written[plain(column.name)] = MaskedColumn(
            values, mask=column.is_null().to_numpy(), unit=units.get(column.name)
        )
    written.write(file := io.BytesIO(), format="fits")
    return file.getvalue()


def _csv(_: SourceScene, table: pl.DataFrame) -> bytes:
    return table.write_csv().encode()


def _ds9(scene: SourceScene, table: pl.DataFrame) -> bytes:
    """Its image coordinates are those of the counts' file, and count from 1."""
    chart, file = scene.chart, scene.chart.geometry.file
    binning = file.binning if file and not chart.is_on_sky else 1
    points = chart.points(table["lon"].to_numpy(), table["lat"].to_numpy())
    places = chart.ra_dec(points) if chart.is_on_sky else (points.T[:2] + 0.5) * binning + 0.5
    lines = ["# Region file format: DS9 version 4.1", "icrs" if chart.is_on_sky else "image"]
    for x, y, row in zip(*places, table.iter_rows(named=True), strict=True):
        color = "green" if row["probability"] >= LIKELY else "yellow"
        radius = row["radius"] * binning
        text = f"{row['number']}: {row['probability']:.2f}"
        lines.append(f"circle({x:.7f},{y:.7f},{radius:.7f}) # color={color} text={{{text}}}")
    return "".join(f"{line}\n" for line in lines).encode()


_WRITERS = {".fits": _fits, ".csv": _csv, ".reg": _ds9}
