"""A run's main results as one table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from ..arguments.values import Floats
from ..likelihood.base import BaseLikelihood
from ..model.part import ENERGY_FLUX_UNIT, FLUX_UNIT
from . import regions
from .fluxes import FluxUnit
from .prior_effects import Leaning, remarks_on_priors
from .quantiles import QUANTILES, quantile_columns
from .run_data import RunData

LEVEL = 0.95
# The usual threshold is the power of ten that is nearest to the flux of so many photons.
_USUAL_PHOTONS = 10
_COLUMNS = {
    **dict.fromkeys(("component", "quantity"), pl.String),
    **dict.fromkeys(("q16", "median", "q84", "lower_limit", "upper_limit"), pl.Float64),
    **dict.fromkeys(("unit", "leans_on"), pl.String),
}


def results_table(
    run: RunData, scanned: RunData | None, likelihood: BaseLikelihood | None, above: Any
) -> pl.DataFrame:
    leaning, remarks = Leaning(run), remarks_on_priors(run, scanned)
    edges = {name: own for name, own in remarks.items() if own.startswith("presses")}
    physical = {name: own[run.equal] for name, own in run.physical().items()}
    fluxes, rows = _thresholds(run, above), []
    parts = regions.components_in(run, likelihood, None, run.equal)

    def add(label: str, quantity: str, samples: Floats, unit: str, edge: str = "") -> None:
        limits = quantile_columns(samples, None, [1 - LEVEL, LEVEL]).values()
        sides = "upper edge" in edge, bool(edge) and "upper edge" not in edge
        values = quantile_columns(samples, None, QUANTILES).values()
        shown = (own if is_limit else None for own, is_limit in zip(limits, sides, strict=True))
        rows.append((label, quantity, *values, *shown, unit, ", ".join(leaning(samples)) or None))

    for component, part in zip(run.record["components"], parts, strict=True):
        names, label = run.parameters_of(part.name), component["label"]
        # A component whose norm presses on zero has only a limit, on all that follows from it.
        of_norm = edges.get(component["definition"]["order"][0], "")
        for quantity, samples, unit in _quantities(run, part, fluxes):
            add(label, quantity, samples, unit, "" if "upper edge" in of_norm else of_norm)
        for name in filter(edges.__contains__, names):
            add(label, name, physical[name], run.parameters[name]["unit"], edges.pop(name))
    if (value := run.record["log_evidence"]) is not None:
        values = value + run.record["log_evidence_error"] * np.array([-1, 0, 1])
        rows.append(("", "ln Z", *values, None, None, "", None))
    return pl.DataFrame(rows, _COLUMNS, orient="row")


def _thresholds(run: RunData, above: Any) -> Floats:
    """In photons / cm² / s."""
    unit = FluxUnit.usual(run)
    exposure = run.counted_bin["mean_exposure"]
    usual: Any = 10 ** np.round(np.log10([_USUAL_PHOTONS / exposure / unit.factor]))
    return FluxUnit.of(run, above, None).points(above, usual * unit.factor)


def _quantities(
    run: RunData, part: regions.ComponentInRegion, fluxes: Floats
) -> Iterator[tuple[str, Floats, str]]:
    unit = FluxUnit.usual(run)
    words = ENERGY_FLUX_UNIT if unit.name == "erg" else FLUX_UNIT
    yield "share of the photons", 100 * part.total("flux_fraction"), "%"
    yield "intensity", part.total("intensity") / unit.factor, f"{words} / sr"
    for flux in fluxes if part.law is not None else ():
        numbers = part.sources_above(flux) / part.square_degrees
        yield f"N(> {flux / unit.factor:.3g} {words})", numbers, "per square degree"
