"""Handing a posterior to other analysis packages."""

import re
from typing import Any

import numpy as np

from ..arguments.messages import import_extra, warn
from .run_data import RunData


def to_arviz(run: RunData) -> Any:
    arviz = import_extra("arviz", "arviz")
    chains, stats = run.equal[None], {}
    if (described := run.record.get("chains")) and "correction" not in run.record:
        chains = np.arange(run.weights.size).reshape(described["count"], -1)
        stats = {
            "diverging": np.isin(chains, described["divergent_draws"]),
            "weight": run.weights[chains],
        }
        if len(run.record["modes"]) > 1:
            warn("these chains lie in different modes: weigh their draws by sample_stats.weight")
    groups = {
        "posterior": {name: values[chains] for name, values in run.physical().items()},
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
    names = [re.sub(r"[\s*?]", "_", parameter["name"]) for parameter in parameters]
    texts = [re.sub(r"[^A-Za-z0-9,.]+", r"\\ ", parameter["label"][1]) for parameter in parameters]
    return getdist.MCSamples(
        samples=np.column_stack(list(physical.values())),
        weights=run.weights.copy(),
        loglikes=-run.log_like,
        names=names,
        labels=[
            rf"{p['label'][0]}\ (\mathrm{{{text}}})"
            for p, text in zip(parameters, texts, strict=True)
        ],
        ranges={name: p["range"] for name, p in zip(names, parameters, strict=True)},
        sampler="mcmc" if run.record.get("chains") else "uncorrelated",
    )
