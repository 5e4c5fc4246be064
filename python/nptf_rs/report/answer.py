"""What a report opens with, and its parameters by component, for the text and the page."""

from dataclasses import dataclass

import numpy as np

from ..results import Posterior, regions
from ..results.fluxes import FluxUnit
from ..results.maps import regions_overlap
from ..results.prior_effects import Leaning, remarks_on_priors
from ..results.record import Record
from ..results.rounding import Rounded, scientific
from ..results.run_data import RunData
from ..results.spectra import own_label, own_name


@dataclass(frozen=True)
class Share:
    label: str
    percent: Rounded
    """Of the observed photons."""
    sources: Rounded | None
    """Their number, above one photon."""
    leans_on: tuple[list[str], list[str]]
    """For each of the two, the parameters whose priors it depends on."""

    def cells(self) -> list[str]:
        values = zip((self.percent, self.sources), self.leans_on, strict=True)
        return [self.label, *(own.text() + " *" * bool(on) if own else "" for own, on in values)]


@dataclass(frozen=True)
class Parameter:
    name: str
    value: Rounded
    unit: str
    prior: str
    remark: str


def shares(posterior: Posterior) -> list[Share]:
    """A component of several bins is one. Its sources are counted once in each part of the sky, in
    the bin that has the most photons there."""
    run, counts = posterior.run, posterior.expected_counts()
    photons, one = sum(each["photons"] for each in run.record["bins"]), posterior.run.counted_bin
    groups: dict[tuple[str, str], list[Record]] = {}
    for component in run.record["components"]:
        groups.setdefault((own_name(component), component["kind"]), []).append(component)
    rows, leaning = [], Leaning(run)
    for (_, kind), members in groups.items():
        total = np.sum([counts[each["name"]].to_numpy() for each in members], axis=0)
        members.sort(key=lambda each: -run.bin(each["bin"])["photons"])
        numbers = None
        if kind == "sources":
            names = [each["name"] for each in _of_separate_regions(run, members)]
            parts = regions.components_in(run, posterior.likelihood, None, run.equal, names)
            numbers = np.sum([own.sources_above(1 / one["mean_exposure"]) for own in parts], axis=0)
        percent = Rounded.of(100 * regions.share_of(total, photons))
        sources, leans = (None, []) if numbers is None else (Rounded.of(numbers), leaning(numbers))
        rows.append(Share(own_label(members[0]), percent, sources, (leaning(total), leans)))
    return rows


def _of_separate_regions(run: RunData, components: list[Record]) -> list[Record]:
    kept: list[Record] = []
    for component in components:
        own = run.bin(component["bin"])
        if not any(regions_overlap(run.maps, own, run.bin(each["bin"])) for each in kept):
            kept.append(component)
    return kept


def legend(posterior: Posterior, rows: list[Share]) -> str:
    """How to read the `shares`."""
    names = list(dict.fromkeys(name for row in rows for own in row.leans_on for name in own))
    mark = f" A number with * leans on the prior of {_some(names)}, so try other priors."
    return _plain_legend(posterior) + mark * bool(names)


def _plain_legend(posterior: Posterior) -> str:
    one = posterior.run.counted_bin
    photons = sum(each["photons"] for each in posterior.run.record["bins"])
    kind = "corrected errors" if posterior.is_corrected and not posterior.is_exact else "errors"
    text = f"Each value is a median with 68% {kind}, so the shares need not add up to 100. "
    text += f"The fit holds {photons:,.0f} photons."
    if not posterior.populations:
        return text
    unit = FluxUnit.usual(posterior.run)
    flux = scientific(1 / one["mean_exposure"] / unit.factor)
    where = f" in {one['name']}" if one["name"] else ""
    words = "erg" if unit.name == "erg" else "photons"
    return f"{text} Sources are counted above one photon{where}, or {flux} {words} / cm² / s."


def evidence_line(posterior: Posterior) -> str:
    if np.isnan(posterior.log_evidence):
        return "This fit is exact. It has no ln Z, and compare gives its Bayes factors."
    return f"ln Z = {posterior.log_evidence:.2f} ± {max(posterior.log_evidence_error, 0.01):.2f}"


def verdicts(posterior: Posterior) -> list[tuple[str, str]]:
    """Each is "good", "bad" or "open", with its sentences."""
    found = []
    if posterior.is_trusted:
        found.append(
            (
                "good",
                f"The {'chains passed their' if posterior.is_exact else 'scan passed its'} checks.",
            )
        )
    else:
        found.append(("bad", "This result is not to be trusted."))
    found += [("open", note) for note in posterior.notes]
    found += [("open", f"A doubt about the inputs: {doubt}") for doubt in posterior.warnings]
    if posterior.run.has_linked_pixels and not posterior.is_corrected:
        found.append(("open", "The errors are not corrected. With a PSF, they are too narrow."))
    if (background := posterior.background) is None:
        found.append(
            ("open", "The background has not been tested: see diagnose or background_test.")
        )
    else:
        found.append(("good" if background.passed else "bad", background.verdict))
    return found + _on_priors(remarks_on_priors(posterior.run, posterior.scanned))


def _on_priors(remarks: dict[str, str]) -> list[tuple[str, str]]:
    idle = [name for name, remark in remarks.items() if "repeats" in remark]
    sentences = [
        f"{words}: {_some(names)}."
        for words, names in (
            ("Against an edge of the prior", [name for name in remarks if name not in idle]),
            ("Hardly moved from the prior", idle),
        )
        if names
    ]
    return [("open", " ".join(sentences))] if sentences else []


def _some(names: list[str]) -> str:
    return (
        ", ".join(names) if len(names) < 5 else f"{', '.join(names[:3])} and {len(names) - 3} more"
    )


def parameters(posterior: Posterior) -> list[tuple[str, list[Parameter]]]:
    """Under the label of the first component that has each. Two may have the same label."""
    run, remarks = posterior.run, remarks_on_priors(posterior.run, posterior.scanned)
    quantiles = {row[0]: row[1:4] for row in posterior.summary().rows()}
    weights = {name for mixture in run.record["mixtures"] for name in mixture["weights"]}
    groups: dict[tuple[str, str], list[Parameter]] = {}
    waiting = dict(run.parameters)
    owners = [
        ((own_name(each), own_label(each)), run.parameters_of(each["name"]))
        for each in run.record["components"]
    ]
    for owner, names in [*owners, (("", "PSF"), run.psf_parameters)]:
        for name in filter(waiting.__contains__, names):
            own, value = waiting.pop(name), Rounded.between(*np.array(quantiles[name], float))
            prior = "a weight of a mixture" if name in weights else _short(own["prior"])
            row = Parameter(name, value, own["unit"], prior, remarks.get(name, ""))
            groups.setdefault(owner, []).append(row)
    return [(label, group) for (_, label), group in groups.items()]


def _short(prior: str) -> str:
    prior = prior.replace(", low=-inf", "").replace(", high=inf", "")
    if prior.startswith(("Uniform(", "LogUniform(")):
        prior = prior.replace("low=", "").replace("high=", "")
    return prior.replace(".0,", ",").replace(".0)", ")")
