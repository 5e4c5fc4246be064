"""Handing a posterior to other analysis packages."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arguments.messages import import_extra, warn
from .run_data import RunData


def _renamed(names: Iterable[str], forbidden: str) -> list[str]:
    """With underscores, and more of them at the end if that would be another's name."""
    taken, result = set(names), []
    for name in names:
        new = re.sub(forbidden, "_", name)
        while new != name and new in taken:
            new += "_"
        taken.add(new)
        result.append(new)
    return result


def _log_prior(run: RunData) -> Any:
    """As a density of the physical values."""
    stored, coordinates = run.statistics.get("log_prior"), run.coordinates
    priors = [parameter["prior"] for parameter in run.record["parameters"]]
    if stored is None and not all(own.startswith(("Uniform", "LogUniform")) for own in priors):
        warn(
            "this run does not keep its priors' densities, so GetDist's best sample and likelihood "
            "statistics take them to be flat: load the run with its likelihood"
        )
    total, physical = 0.0 if stored is None else stored, run.physical()
    for name, is_log in zip(coordinates.names, coordinates.is_log, strict=True):
        total = total - (np.log(physical[name] * np.log(10)) if is_log else 0.0)
    for weights in coordinates.mixtures:
        left = np.cumsum([physical[name] for name in weights[::-1]], axis=0)[1:]
        total = total - np.log(np.maximum(left, 1e-300)).sum(axis=0)
    return total


def to_arviz(run: RunData) -> Any:
    arviz = import_extra("arviz", "arviz")
    chains, stats = run.equal[None], {}
    is_moved = run.record.get("correction", {}).get("skies") or "is_reweighted" in run.record
    # Chains in different modes have unequal weights, which ArviZ would not use.
    if (described := run.record.get("chains")) and not is_moved and len(run.record["modes"]) < 2:
        chains = np.arange(run.weights.size).reshape(described["count"], -1)
        stats = {
            "diverging": np.isin(chains, described["divergent_draws"]),
            "weight": run.weights[chains],
        }
        if "energy" in run.statistics:
            stats["energy"] = run.statistics["energy"][chains]
    physical = run.physical()
    # NetCDF takes a slash for a folder.
    names = _renamed(physical, "/")
    groups = {
        "posterior": {name: x[chains] for name, x in zip(names, physical.values(), strict=True)},
        "sample_stats": {"total_log_likelihood": run.log_like[chains], **stats},
    }
    # ArviZ 1 takes the groups as one mapping.
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )


def to_getdist(run: RunData) -> Any:
    getdist = import_extra("getdist", "getdist")
    physical = run.physical()
    parameters = [run.parameters[name] for name in physical]
    # GetDist allows no spaces or wildcards in a name, and sets every label as mathematics.
    names = _renamed(physical, r"[\s*?]")
    texts = [re.sub(r"[^A-Za-z0-9,.]+", r"\\ ", parameter["label"][1]) for parameter in parameters]
    return getdist.MCSamples(
        samples=np.column_stack(list(physical.values())),
        weights=run.weights.copy(),
        loglikes=-(run.log_like + _log_prior(run)),
        names=names,
        labels=[
            rf"{p['label'][0]}\ (\mathrm{{{text}}})"
            for p, text in zip(parameters, texts, strict=True)
        ],
        ranges={name: p["range"] for name, p in zip(names, parameters, strict=True)},
        sampler="mcmc" if run.record.get("chains") else "uncorrelated",
    )
