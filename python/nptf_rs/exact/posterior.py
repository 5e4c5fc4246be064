"""The exact posterior that starts from a scan, and when it is needed."""

import dataclasses
import math
from typing import Any

import numpy as np
import polars as pl

from ..inference.draws import resample
from ..inference.monitor import Monitor
from ..inference.ranks import Ranks
from ..likelihood.base import BaseLikelihood
from ..results import regions
from ..results.collect import collect
from ..results.fields import short_fields
from ..results.posterior import Posterior
from ..results.record import Record
from .catalogs import Catalogs
from .process import Process
from .sampling import KEPT, Goal, Group, Mixed, sampled

# A source is bright from this squared signal to noise on. They are few if so many give half of a
# population's light.
_BRIGHT, _FEW = 25.0, 10.0


def reason_for_exact(scanned: Posterior, likelihood: BaseLikelihood) -> str | None:
    """Where the corrected errors are known to be wrong."""
    lit = [one for one in likelihood.maps.values() if one.populations]
    if (bands := likelihood.assembly.bands) and bands.as_smooth:
        return "its populations have more than two spectra"
    if not any(one.psf.lights_several_pixels for one in lit):
        return None
    if any(one.psf.profile is None and one.psf.lights_several_pixels for one in lit):
        return None
    if bands and bands.caution:
        return "the bands' PSFs are too unequal"
    for name, *_ in short_fields(likelihood, scanned.run):
        return f"the field {name} is about as short as a source is wide"
    return next(
        (f"a few bright sources give most of {own}" for own in _few_and_bright(scanned)), None
    )


def _few_and_bright(scanned: Posterior) -> list[str]:
    run, names = scanned.run, []
    bins = {each["name"]: run.bin(each["bin"]) for each in run.record["components"]}
    for part in regions.components_in(run, None, None, run.equal[:50], scanned.populations):
        one = bins[part.name]
        sharpness = np.dot(one["psf"]["weights"], np.power(one["psf"]["fractions"], 3))
        # The flux at which S² / (S + background) is `_BRIGHT`.
        background = one["photons"] / one["pixels"] / sharpness
        counts = (_BRIGHT + math.sqrt(_BRIGHT**2 + 4 * _BRIGHT * background)) / 2
        with np.errstate(all="ignore"):
            whole = part.strength(0.0, 1e4 * counts / part.exposure)
            for flux in counts / part.exposure * 2.0 ** np.arange(12):
                if not np.median(part.strength(0.0, flux) / whole) < 0.5:
                    break
                if 0.5 <= np.median(part.sources_above(flux)) <= _FEW:
                    names.append(part.name)
                    break
    return names


def exact_posterior(scanned: Posterior, ranks: Ranks, monitor: Monitor, goal: Goal) -> Posterior:
    """`ranks.target` is the likelihood of `scanned`, which is a scan without a correction."""
    likelihood: Any = ranks.target
    modes = scanned.run.record.get("modes", [])
    mixed = sampled(ranks, monitor, (scanned.theta, modes), scanned.seed, goal)
    catalogs = _catalogs(mixed.process, mixed.groups, np.random.default_rng([scanned.seed, 21]))
    record = scanned.run.record | _report(scanned, mixed)
    record["exact"]["source_draws"] = len(catalogs.points)
    run = collect(likelihood, record, mixed.outcome())
    light = catalogs.mean_light()
    maps = run.maps.with_columns(
        pl.Series("source_counts", np.concatenate([light[name] for name in likelihood.maps]))
    )
    run = dataclasses.replace(run, maps=maps, sources=catalogs.table())
    return dataclasses.replace(scanned, run=run, scanned=scanned.run)


def _catalogs(process: Process, groups: list[Group], rng: np.random.Generator) -> Catalogs:
    pairs, weights = [], []
    for group in groups:
        own = [
            pair
            for team in group.teams
            for chain in team.chains
            for pair in [*zip(chain.lists, chain.listed_points, strict=True)][
                round((1 - KEPT) * len(chain.lists)) :
            ]
        ]
        pairs += own
        weights += [group.mass / len(own)] * len(own)
    chosen = resample(np.array(weights), round(1 / max(weights)), rng)
    lists, points = zip(*(pairs[place] for place in chosen), strict=True)
    return Catalogs(process, lists, np.array(points))


def _report(scanned: Posterior, mixed: Mixed) -> Record:
    """What takes the place of the scan's own diagnostics."""
    process, groups, faults = mixed.process, mixed.groups, mixed.faults()
    notes = (
        []
        if scanned.run.passed_checks
        else [
            "The scan that the chains started from failed its checks, so a mode could be missing."
        ]
    )
    if len(groups) > 1:
        notes.append("The chains do not cross between the modes, whose masses are as scanned.")
    if faults:
        notes.insert(0, f"This run is not to be trusted: {'; '.join(faults)}.")

    def summary(name: str) -> list[float]:
        """R-hat and the two sample sizes, with the worst of a field's nodes."""
        own = [(g, np.equal(g.names, name)) for g in groups if name in g.names]
        sizes = [
            1 / sum(g.mass**2 / getattr(g.convergence, key)[rows].min() for g, rows in own)
            for key in ("bulk_samples", "tail_samples")
        ]
        return [max(float(g.convergence.r_hat[rows].max()) for g, rows in own), *map(float, sizes)]

    def described(names: list[str]) -> Record:
        found = {name: summary(name) for name in names if any(name in g.names for g in groups)}
        return {name: {"r_hat": own[0], "samples": min(own[1:])} for name, own in found.items()}

    named = np.reshape([summary(name) for name in scanned.run.parameters], (-1, 3))
    teams = [team for group in groups for team in group.teams]
    count = sum(len(team.chains) for team in teams)
    evidence = ("log_evidence", "log_evidence_error") if scanned.run.is_approximate else ()
    unknown = dict.fromkeys(evidence, None)
    return unknown | {
        "sampler": {"name": "exact", "log_evidence": None, "log_evidence_error": None, "calls": 0},
        "refinement": None,
        "chains": {
            "count": count,
            **dict(zip(("r_hat", "bulk_samples", "tail_samples"), named.T.tolist(), strict=True)),
            "fields": described([field["name"] for field in scanned.run.record["fields"]]),
            "numbers": described(process.number_names),
            "divergent_draws": [],
            "trusted": not faults,
        },
        "exact": {"iterations": count * teams[0].iterations, "scenes": process.describe()},
        "caution": None,
        "notes": notes,
    }
