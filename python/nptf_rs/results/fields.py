"""The Gaussian fields of a run, as maps that need no likelihood."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from ..arguments.messages import unknown
from ..arguments.values import Floats
from ..likelihood.base import BaseLikelihood
from ..model import graph
from ..model.fields.basis import kriging_matrix, positions
from ..sky import SkyMap
from .maps import stored_geometry, whole_map
from .record import Record
from .run_data import RunData

_KEPT_DRAWS = 1000
_PIXELS_AT_ONCE = 10_000
# Of ln Z, from the waves that are too short for the nodes.
_MAX_ERROR = 0.6
_LEAST_WIDTHS = 2


def field_tables(likelihood: BaseLikelihood, run: RunData) -> dict[str, np.ndarray]:
    """Each field's nodes, and ln of its factor there at equally weighted draws."""
    tables, theta = {}, run.theta[run.equal[:_KEPT_DRAWS]]
    for place, pattern in enumerate(likelihood.assembly.patterns):
        values = graph.Function([pattern.log_factors]).table(theta, likelihood.threads)
        tables[f"nodes_{place}"] = pattern.basis.nodes
        tables[f"log_factors_{place}"] = values.astype(np.float32)
    return tables


def _medians(likelihood: BaseLikelihood, run: RunData) -> dict[str, Any]:
    space = likelihood.space
    return space.named_values(np.median(run.theta[run.equal, : space.named], axis=0))


def caution_about_nodes(likelihood: BaseLikelihood, run: RunData) -> str | None:
    """The nodes were chosen before the fit, which may have found a rougher field."""
    assembly, space, best = likelihood.assembly, likelihood.space, run.theta[run.log_like.argmax()]
    values = _medians(likelihood, run)
    for plan, field in zip(assembly.plans, space.fields, strict=True):
        information = [
            assembly.mean_counts(best, name, [component]) ** 2
            / np.maximum(assembly.mean_counts(best, name, likelihood.maps[name].smooth), 1e-100)
            for name, component in plan.holders
        ]
        amplitude, length = values[field.amplitude], values[field.length]
        error = plan.region(likelihood.maps, information).error(field.basis.size, amplitude, length)
        if error > _MAX_ERROR:
            return (
                f"This run is not to be trusted: at an amplitude of {amplitude:.2g} and a length "
                f"of {length:.2g}°, the data resolve finer detail than the field {field.name} "
                f"holds with its {field.describe()}. That changes ln Z by about {error:.1g}. "
                "Center the priors on those values, or fit a smaller region."
            )
    return None


def short_fields(likelihood: BaseLikelihood, run: RunData) -> Iterator[tuple[str, str]]:
    """Each with a caution. The likelihood takes pixels to be independent, so a field can claim what
    sources share."""
    values = _medians(likelihood, run)
    for plan, field in zip(likelihood.assembly.plans, likelihood.space.fields, strict=True):
        maps = (likelihood.maps[name] for name, _ in plan.holders)
        widths = [
            np.degrees(one.sky.geometry.side) / np.sqrt(one.psf.moment(2))
            for one in maps
            if one.populations and one.psf.moment(2) < 0.99
        ]
        if values[field.length] < _LEAST_WIDTHS * max(widths, default=0):
            caution = (
                f"This run is not to be trusted: the field {field.name} has a length of "
                f"{values[field.length]:.2g}°, near the {max(widths):.2g}° over which a source is "
                "spread. It may have taken up real sources, which a correction restores only in "
                f"part. Make the fit exact, or start the prior of {field.length} at "
                f"{_LEAST_WIDTHS * max(widths):.2g}°."
            )
            yield field.name, caution


def owners(run: RunData) -> list[tuple[str, str]]:
    """Whose fields there are, each with the first energy bin that has it."""
    return list(dict.fromkeys((own["owner"], own["bins"][0]) for own in run.record["fields"]))


def _chosen(run: RunData, name: str, energy_bin: str | None) -> tuple[Record, list[int]]:
    fields = run.record["fields"]
    for own in fields:
        for its_bin in own["bins"]:
            if name == f"{its_bin}.{own['owner']}" and energy_bin in (None, its_bin):
                name, energy_bin = own["owner"], its_bin
    bins = [its_bin for owner, its_bin in owners(run) if owner == name]
    one = run.bin(bins[0] if energy_bin is None and len(bins) == 1 else energy_bin) if bins else {}
    here = {i: own for i, own in enumerate(fields) if not one or one["name"] in own["bins"]}
    if not (places := [place for place, own in here.items() if own["owner"] == name]):
        raise unknown("component with a field", name, {own["owner"]: 0 for own in here.values()})
    return one, places


def field_statistic(
    run: RunData, name: str, energy_bin: str | None, statistic: Callable[[Floats], Floats]
) -> SkyMap:
    """`statistic` gets ln of the factor, with a row for each pixel and a column for each draw."""
    one, places = _chosen(run, name, energy_bin)
    pixels = run.maps["pixel"].to_numpy()[run.maps["bin"].to_numpy() == one["name"]]
    points, parts = positions(stored_geometry(one), pixels), []
    for own in np.array_split(points, 1 + len(points) // _PIXELS_AT_ONCE):
        logs = [
            kriging_matrix(
                run.field_tables[f"nodes_{place}"],
                run.record["fields"][place]["kriging_length"],
                own,
            )
            @ run.field_tables[f"log_factors_{place}"].T
            for place in places
        ]
        parts.append(statistic(np.sum(logs, axis=0)))
    table = pl.DataFrame(
        {"bin": [one["name"]] * pixels.size, "pixel": pixels, "value": np.concatenate(parts)}
    )
    return whole_map(table, one, "value")  # type: ignore[return-value]
