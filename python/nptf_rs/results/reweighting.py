"""A run's draws, weighted as if it had been made with other priors."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arguments.messages import check_choice
from ..arguments.values import Floats
from ..errors import InputError
from ..inference.draws import effective_size, equal_sample_size, resample
from ..likelihood.base import BaseLikelihood
from ..model import graph
from ..model.part import Slot
from ..model.priors import Beta, Dirichlet, LogUniform, Normal, Prior, Uniform, as_value
from .record import Record, describe_prior
from .regions import needed
from .run_data import RunData

# With so many effective samples, ln Z is good to 0.08 and a median to 0.1 σ.
_LEAST_SAMPLES = 150
# The outermost draws, by weight, and the share of the new posterior that may lie beyond them.
_TAIL, _MOST_UNSEEN = 0.01, 0.05
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Uniform, LogUniform, Normal, Beta)}
_CANNOT = "this run cannot be reweighted to those priors, since {}. Scan again with them"


def changes_of(
    run: RunData, likelihood: BaseLikelihood | None, given: Mapping[str, Any]
) -> dict[int, tuple[Prior, Prior]]:
    """The old and the new prior, by the entry of θ."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("give a mapping from one or more parameters' names to their new priors")
    mixtures = {own["name"]: own for own in run.record["mixtures"]}
    weights = {name for own in mixtures.values() for name in own["weights"]}
    names = run.coordinates.names
    new: dict[str, Prior] = {}
    for name, prior in given.items():
        check_choice("parameter", name, [*(own for own in names if own not in weights), *mixtures])
        if name in mixtures and isinstance(prior, Dirichlet):
            each = prior.for_parts(mixtures[name]["parts"], name)
            for place, weight in enumerate(mixtures[name]["weights"][:-1]):
                new[weight] = Beta(each[place], sum(each[place + 1 :]))
        elif name not in mixtures and isinstance(prior := as_value(prior, name), Prior):
            _check_unit(name, prior, run.parameters[name]["unit"])
            new[name] = prior
        else:
            wanted = (
                "a Dirichlet prior" if name in mixtures else "a prior, and to fix it a new scan"
            )
            raise InputError(f"{name} needs {wanted}")
    return {
        (place := names.index(name)): (_stored_prior(run, likelihood, place), prior)
        for name, prior in new.items()
    }


def _check_unit(name: str, prior: Prior, unit: str) -> None:
    if Slot(name, prior, "", unit).unit != unit:
        raise InputError(f"the new prior of {name} must be in {unit}, as the run's is")


def _stored_prior(run: RunData, likelihood: BaseLikelihood | None, place: int) -> Prior:
    kind, _, arguments = run.record["parameters"][place]["prior"].partition("(")
    if kind not in _KINDS:
        return needed(likelihood, "to reweight a SciPy prior, a run").space.priors[place]
    return _KINDS[kind](*map(float, re.findall(r"=([^,)]+)", arguments)))


def reweighted(run: RunData, changes: Mapping[int, tuple[Prior, Prior]]) -> RunData:
    theta, log_ratio = run.theta.copy(), np.zeros(len(run.theta))
    parameters = list(run.record["parameters"])
    for place, (old, new) in changes.items():
        values = 10 ** theta[:, place] if old.is_log else theta[:, place].copy()
        with np.errstate(all="ignore"):
            change = _log_density(new, values) - _log_density(old, values)
            theta[:, place] = np.log10(np.maximum(values, 1e-300)) if new.is_log else values
        # A draw on the very edge of its prior may be outside by rounding.
        change = np.where(np.isfinite(change), change, -np.inf)
        if _unseen(values, run.weights, old, new) > _MOST_UNSEEN * (run.weights @ np.exp(change)):
            name = parameters[place]["name"]
            raise InputError(_CANNOT.format(f"that of {name} has weight where it has few draws"))
        log_ratio += change
        kept = {key: parameters[place][key] for key in ("name", "label", "unit")}
        parameters[place] = kept | describe_prior(new)
    ratio = np.exp(log_ratio)
    record, weights = _checked_record(run, ratio), run.weights * ratio / (run.weights @ ratio)
    record |= {"parameters": parameters, "components": _redefined(run.record, parameters)}
    names = ", ".join(parameters[place]["name"] for place in changes)
    remark = f"It is reweighted to other priors of {names}, and has no mode that its scan lacks."
    record["notes"] = [*record["notes"], remark]
    return RunData(
        record,
        theta,
        weights,
        run.log_like,
        run.values,
        run.maps,
        **_tables(run, ratio, equal_sample_size(weights)),
    )


def _log_density(prior: Prior, values: Floats) -> Floats:
    if not prior.is_log:
        return prior.log_density(values)
    return prior.log_density(np.log10(values)) - np.log(values * np.log(10))


def _unseen(values: Floats, weights: Floats, old: Prior, new: Prior) -> float:
    """About what evidence the new prior has beyond the draws, as a share of the run's own.

    The outermost draws give the likelihood near each end of the old prior, and it is taken to stay
    so beyond them.
    """
    shares = graph.normal_cdf(np.linspace(-7, 7, 2801))
    before, after = (
        10 ** p.transform(shares) if p.is_log else p.transform(shares) for p in (old, new)
    )
    total = 0.0
    for sign in (1, -1):
        places = np.interp(sign * values, np.sort(sign * before), shares)
        cut = np.quantile(places, _TAIL, weights=weights, method="inverted_cdf") / 2
        end = np.interp(cut, shares, np.sort(sign * before))
        mass = np.interp(end, np.sort(sign * after), shares, left=0)
        # Draws pile up on the edge itself only by a correction, and then stand for the whole tail.
        total += weights[places <= 2 * cut if cut < 1e-9 else places < cut].sum() / cut * mass
    return total


def _checked_record(run: RunData, ratio: Floats) -> Record:
    """With the new ln Z, and fewer effective samples."""
    record: Record = run.record | {"modes": []}
    chains = record.get("chains")
    before, kept = effective_size(run.weights), effective_size(run.weights * ratio)
    kept = min(kept / before, 1.0)
    before = min(before, *chains["bulk_samples"]) if chains else before
    if kept * before < _LEAST_SAMPLES:
        left = f"{kept * before:.0f} effective samples would be left, of {_LEAST_SAMPLES} needed"
        raise InputError(_CANNOT.format(left))
    if chains:
        sizes = ("bulk_samples", "tail_samples")
        fewer = {key: [own and kept * own for own in chains[key]] for key in sizes}
        record["chains"] = chains | fewer
    if record["log_evidence"] is not None:
        mean = run.weights @ ratio
        variance = run.weights @ (ratio / mean - 1) ** 2 / before
        record["log_evidence"] += float(np.log(mean))
        record["log_evidence_error"] = float(np.sqrt(record["log_evidence_error"] ** 2 + variance))
    return record | {"is_reweighted": True}


def _redefined(record: Record, parameters: list[Record]) -> list[Record]:
    """So that it is the run of a likelihood with the new priors, and of no other."""
    priors = {own["name"]: own["prior"] for own in parameters}
    changed = {own["name"] for own in record["parameters"] if own["prior"] != priors[own["name"]]}
    mixed = {own["name"] for own in record["mixtures"] if changed & set(own["weights"])}
    texts = {name: priors[name] for name in changed} | dict.fromkeys(mixed, "reweighted")

    def redefined(definition: Record) -> Record:
        values = {name: texts.get(name, own) for name, own in definition["values"].items()}
        return definition | {"values": values}

    return [own | {"definition": redefined(own["definition"])} for own in record["components"]]


def _tables(run: RunData, ratio: Floats, size: int) -> dict[str, Any]:
    """They have a row for each of the first equally weighted samples."""
    rng, ratio = np.random.default_rng([run.record["seed"], 5]), ratio[run.equal]
    rows = resample(ratio, min(size, ratio.size), rng)
    fields = {
        key: own[resample(ratio[: len(own)], len(own), rng)] if "log_factors" in key else own
        for key, own in run.field_tables.items()
    }
    return {
        "law_tables": {k: own[rows] for k, own in run.law_tables.items()},
        "field_tables": fields,
    }


def with_evidence_of(run: RunData, scanned: RunData) -> RunData:
    """A correction leaves ln Z as it was scanned."""
    own = {key: scanned.record[key] for key in ("log_evidence", "log_evidence_error")}
    return dataclasses.replace(run, record=run.record | own)
