"""What `diagnose` prints of a run, and adds to its folder."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from .. import checks
from ..checks.completion import Completion
from ..figures.saving import png
from ..inference.monitor import Monitor
from ..likelihood.base import BaseLikelihood
from ..results.posterior import Posterior, scan_of
from ..store.encoding import to_json, to_parquet
from ..store.loading import VERDICT
from ..store.run_folder import DIAGNOSTICS, PAGE, RunFolder
from .page import add_page
from .plot_files import drawn_tests
from .text import bin_suffixes, print_table


def add_diagnostics(folder: RunFolder, likelihood: BaseLikelihood) -> None:
    """The background is tested anew."""
    folder.refuse_clashes(rf"{DIAGNOSTICS}|{PAGE}|{VERDICT}|background\.png")
    posterior = folder.current(likelihood)
    files: dict[str, bytes] = {}
    for suffix, name in bin_suffixes(posterior).items():
        files |= _of_bin(scan_of(posterior), name, suffix)
    untested = dataclasses.replace(posterior, background=None)
    if result := Completion(correct=False)(untested, Monitor(progress=True)).background:
        print()
        print_table(result.table, digits=3)
        print(result.verdict)
        files |= {"background.png": png(*drawn_tests(result)), VERDICT: to_json(result.as_record())}
        posterior = dataclasses.replace(posterior, background=result)
    add_page(folder, posterior, files)


def _of_bin(posterior: Posterior, name: str, suffix: str) -> dict[str, bytes]:
    from ..figures import components, maps

    histogram = checks.count_histogram(posterior, energy_bin=name)
    tails = checks.tail_probabilities(posterior, energy_bin=name).ravel()
    counts = posterior.data_map(energy_bin=name).ravel()
    table = pl.DataFrame(
        {"pixel": np.arange(tails.size), "counts": counts, "tail_probability": tails}
    ).filter(~np.isnan(tails))
    outside = histogram.filter(~pl.col("observed").is_between("q2.5", "q97.5")).height
    print(
        f"{name}: " if name else "",
        f"{outside} of {histogram.height} histogram rows are outside their 95% band.",
        sep="",
    )
    print(f"The least likely of {table.height:,} pixels:")
    print_table(table.sort("tail_probability").head(5))
    surprise = -np.log10(np.maximum(tails, 1e-300))
    options: dict[str, Any] = {
        "label": r"$-\log_{10}$ P(count $\geq$ observed)",
        "energy_bin": name,
        "vmin": 0,
        "vmax": 5,
    }
    return {
        f"count_histogram{suffix}.png": png(
            components.AXES_SIZE,
            lambda figure: components.count_histogram(histogram, ax=figure.add_subplot()),
        ),
        f"tail_probabilities{suffix}.png": png(
            (5.6, 6),
            lambda figure: maps.sky_map(posterior, surprise, ax=figure.add_subplot(), **options),
        ),
        f"tail_probabilities{suffix}.parquet": to_parquet(table),
    }
