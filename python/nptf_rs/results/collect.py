"""Working out, from a scan's draws, all that its results need without the maps."""

import dataclasses

import numpy as np

from ..arguments.values import Floats
from ..inference.methods import Outcome
from ..likelihood.base import BaseLikelihood
from ..model import graph
from ..model.priors import Beta, FlatPrior
from .fields import caution_about_nodes, field_tables, short_fields
from .laws import SampledLaw
from .maps import pixel_table
from .quantiles import quantile_columns
from .record import Record, extra_columns
from .run_data import RunData

_LEAST_MASS = 1e-4
_MAX_BEYOND = 0.01


def collect(likelihood: BaseLikelihood, record: Record, outcome: Outcome) -> RunData:
    record = record | {"modes": describe_modes(likelihood, outcome)}
    for caution in (
        None if "exact" in record else likelihood.assembly.caution,
        _beyond_reach(likelihood, outcome, "chains" in record),
    ):
        if caution:
            record |= {"caution": caution, "notes": [caution, *record["notes"]]}
    run = with_draws(likelihood, record, outcome.theta, outcome.weights, outcome.log_like)
    if outcome.energies is not None:
        run.statistics["energy"] = outcome.energies
    if run.field_tables:
        short = {} if "exact" in record else dict(short_fields(likelihood, run))
        cautions = [caution_about_nodes(likelihood, run), *short.values()]
        if cautions := [caution for caution in cautions if caution]:
            run.record.update(caution=cautions[0], notes=[*cautions, *record["notes"]])
    return run


def _beyond_reach(likelihood: BaseLikelihood, outcome: Outcome, is_from_normal: bool) -> str | None:
    """A sampler's coordinates end far out in a curved prior's tail, and draws pile up there."""
    for parameter, values in zip(likelihood.space.parameters, outcome.theta.T, strict=False):
        if isinstance(prior := parameter.prior, FlatPrior | Beta):
            continue
        low, high = prior.reach(is_from_normal)
        if outcome.weights @ ((values < low) | (values > high)) > _MAX_BEYOND:
            return (
                f"This run is not to be trusted: the data push {parameter.name} further into the "
                f"tail of its prior, {prior}, than the sampler can follow. Widen that prior."
            )
    return None


def with_draws(
    likelihood: BaseLikelihood, record: Record, theta: Floats, weights: Floats, log_like: Floats
) -> RunData:
    assembly, threads = likelihood.assembly, likelihood.threads
    values = assembly.columns(theta, threads)
    with np.errstate(all="ignore"):
        extras = [
            each
            for map_component in assembly.components.values()
            for each in extra_columns(map_component).values()
        ]
    if extras:
        values = np.hstack([values, graph.Function(extras).table(theta, threads)])
    maps = pixel_table(likelihood, theta[log_like.argmax()])
    statistics = {"log_prior": likelihood.log_prior(theta)}
    run = RunData(record, theta, weights, log_like, values, maps, statistics=statistics)
    if likelihood.space.fields:
        run = dataclasses.replace(run, field_tables=field_tables(likelihood, run))

    tables = {}
    for place, map_component in enumerate(assembly.components.values()):
        component = record["components"][place]
        if map_component.parts.law is not None and component["is_tabulated"]:
            draws, repeats = np.unique(run.equal, return_inverse=True)
            columns = values[draws, slice(*component["columns"])][:, 1:]
            tables[f"component_{place}"] = SampledLaw(map_component.law, columns).table()[repeats]
    return dataclasses.replace(run, law_tables=tables | {"draws": run.equal}) if tables else run


def physical_table(likelihood: BaseLikelihood, theta: Floats) -> Floats:
    return np.column_stack([theta[:, :0], *likelihood.to_physical(theta).values()])


def describe_modes(likelihood: BaseLikelihood, outcome: Outcome) -> list[Record]:
    physical = physical_table(likelihood, outcome.theta)
    return [
        {
            "mass": mode.mass,
            "mass_error": mode.mass_error,
            "effective_samples": mode.effective_samples,
            "medians": quantile_columns(physical, mode.weights, [0.5])["median"].tolist(),
        }
        for mode in sorted(outcome.modes, key=lambda mode: -mode.mass)
        if mode.mass >= _LEAST_MASS
    ]
