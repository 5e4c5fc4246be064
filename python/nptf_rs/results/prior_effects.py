"""Posteriors that press on an edge of their prior or only repeat it, and what leans on those."""

import numpy as np

from ..arguments.values import Floats
from ..model import graph
from .record import PRIOR_NODES, Record
from .run_data import RunData

# The greatest gap between the two cumulative distributions, below which the data said little.
_REPEATS = 0.1
# The edge is so much of the 68% interval wide, and holds this share of the interval's density.
_EDGE, _PRESSING = 0.15, 0.9
_FAR_TAIL = 0.025
# The symbols of the parameters for which zero is no natural end.
_SLOPES = ("n", r"\gamma", r"\Gamma", r"\alpha")
# A parameter that keeps this share of its prior's spread is loose. A number leans on a loose one
# with which it has this rank correlation.
_LOOSE, _LEANING = 0.6, 0.3


def remarks_on_priors(run: RunData, scanned: RunData | None) -> dict[str, str]:
    """By the parameter's name."""
    # A correction may move draws toward an edge that the data do not press on.
    run = run if scanned is None or "exact" in run.record else scanned
    record, theta = run.record, run.theta[run.equal]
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


class Leaning:
    """Says whose priors a number depends on: those that the data leave loose, and that move it."""

    def __init__(self, run: RunData) -> None:
        self._ranks = {}
        for parameter, values in zip(
            run.record["parameters"], run.theta[run.equal].T, strict=False
        ):
            places = _places_in_prior(parameter, values)
            if places is not None and _is_loose(parameter, places):
                self._ranks[parameter["name"]] = _ranks(values)

    def __call__(self, samples: Floats) -> list[str]:
        """The strongest first."""
        ranks = _ranks(samples)
        ties = {name: abs(np.mean(ranks * own)) for name, own in self._ranks.items()}
        return sorted((name for name in ties if ties[name] > _LEANING), key=lambda n: -ties[n])


def _is_loose(parameter: Record, places: Floats) -> bool:
    """Whether it keeps much of its prior's spread, or reaches an edge that someone chose."""
    gaps = np.quantile(places, 0.01), 1 - np.quantile(places, 0.99)
    is_chosen = [not _starts_at_zero(parameter), parameter["range"] != [0, 1]]
    reaches = np.less(gaps, places.std() / 2) & is_chosen
    return bool(places.std() * np.sqrt(12) > _LOOSE or reaches.any())


def _starts_at_zero(parameter: Record) -> bool:
    return parameter["range"][0] == 0 and parameter["label"][0].split("_")[0] not in _SLOPES


def _ranks(values: Floats) -> Floats:
    """With the mean 0 and the spread 1, or all 0 if they differ only by rounding."""
    _, places, repeats = np.unique(np.float32(values), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(repeats) - repeats / 2)[places] - len(values) / 2
    return ranks / (ranks.std() or 1.0)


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
    if not place and _starts_at_zero(parameter):
        return "presses on zero, so read it as an upper limit"
    return (
        f"presses on its prior's {('lower', 'upper')[place]} edge, at {parameter['range'][place]:g}"
    )
