"""Handing a posterior to other analysis packages."""

import re
from typing import TYPE_CHECKING, Any

from ..errors import import_extra

if TYPE_CHECKING:
    from .posterior import Posterior


def to_arviz(posterior: "Posterior") -> Any:
    arviz = import_extra("arviz", "arviz")
    samples = posterior.samples
    groups = {
        "posterior": {name: samples[name].to_numpy()[None] for name in posterior.parameter_names},
        "sample_stats": {"total_log_likelihood": samples["log_likelihood"].to_numpy()[None]},
    }
    # ArviZ 1 takes the groups as one mapping.
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )


def to_getdist(posterior: "Posterior") -> Any:
    getdist = import_extra("getdist", "getdist")
    parameters = posterior._record["parameters"]
    # GetDist allows no spaces or wildcards in a name, and sets every label as mathematics.
    names = [re.sub(r"[\s*?]", "_", parameter["name"]) for parameter in parameters]
    texts = [re.sub(r"[^A-Za-z0-9,.]+", r"\\ ", parameter["label"][1]) for parameter in parameters]
    return getdist.MCSamples(
        samples=posterior._physical(),
        weights=posterior._weights.copy(),
        loglikes=-posterior._log_like,
        names=names,
        labels=[
            rf"{p['label'][0]}\ (\mathrm{{{text}}})"
            for p, text in zip(parameters, texts, strict=True)
        ],
        ranges={name: p["range"] for name, p in zip(names, parameters, strict=True)},
        sampler="uncorrelated",
    )
