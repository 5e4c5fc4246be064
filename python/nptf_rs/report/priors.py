"""Posteriors that press on an edge of their prior, or only repeat it."""

import numpy as np

from ..arguments.values import Floats
from ..model import graph
from ..results import Posterior
from ..results.posterior import scan_of
from ..results.record import PRIOR_NODES, Record

# The greatest gap between the two cumulative distributions, below which the data said little.
_REPEATS = 0.1
# The edge is so much of the 68% interval wide, and holds this share of the interval's density.
_EDGE, _PRESSING = 0.15, 0.9
_FAR_TAIL = 0.025
# The symbols of the parameters for which zero is no natural end.
_SLOPES = ("n", r"\gamma", r"\Gamma", r"\alpha")


def remarks_on_priors(posterior: Posterior) -> dict[str, str]:
    """By the parameter's name."""
    # A correction may move draws toward an edge that the data do not press on.
    record, theta = (
        posterior.run.record,
        (posterior if posterior.is_exact else scan_of(posterior)).theta,
    )
    weights = {name for mixture in record["mixtures"] for name in mixture["weights"]}
    remarks = {}
    for parameter, values in zip(record["parameters"], theta.T, strict=False):
        if (places := _places_in_prior(parameter, values)) is None:
            continue
        if np.abs(np.sort(places) - np.linspace(0, 1, places.size)).max() < _REPEATS:
            remarks[parameter["name"]] = "only repeats its prior"
        # A weight of 0 or 1 is an answer, and no prior could be wider.
        elif parameter["name"] not in weights and (remark := _pressing(parameter, places)):
            remarks[parameter["name"]] = remark
    return remarks


def _places_in_prior(parameter: Record, values: Floats) -> Floats | None:
    """The share of the prior below each. An older run does not say that of a curved prior."""
    if "quantiles" in parameter:
        return graph.normal_cdf(np.interp(values, parameter["quantiles"], PRIOR_NODES))
    if not parameter["prior"].startswith(("Uniform(", "LogUniform(")):
        return None
    low, high = np.log10(parameter["range"]) if parameter["is_log"] else parameter["range"]
    return (values - low) / (high - low)


def _pressing(parameter: Record, places: Floats) -> str | None:
    low, median, high = np.quantile(places, [0.16, 0.5, 0.84])
    if not parameter.get("is_bounded", [True, True])[int(median > 0.5)]:
        side = "upper" if median > 0.5 else "lower"
        return (
            f"lies far in its prior's {side} tail" if abs(median - 0.5) > 0.5 - _FAR_TAIL else None
        )
    edges = [np.mean(own < _EDGE * (high - low)) / (_EDGE * 0.68) for own in (places, 1 - places)]
    place = int(edges[1] > edges[0])
    if edges[place] < max(_PRESSING, 1.5 * edges[1 - place]):
        return None
    is_slope = parameter["label"][0].split("_")[0] in _SLOPES
    if (end := parameter["range"][place]) == 0 and not place and not is_slope:
        return "presses on zero, so read it as an upper limit"
    return f"presses on its prior's {('lower', 'upper')[place]} edge, at {end:g}"
