"""The exact posterior that starts from a scan."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from ..inference.draws import resample
from ..inference.monitor import Monitor
from ..inference.ranks import Ranks
from ..results.candidates import notes_on_piles
from ..results.collect import collect
from ..results.posterior import Posterior
from ..results.record import Record
from .catalogs import Catalogs
from .process import Process
from .psf_scales import with_likely_scales
from .sampling import KEPT, Goal, Group, Mixed, sampled


def exact_posterior(scanned: Posterior, ranks: Ranks, monitor: Monitor, goal: Goal) -> Posterior:
    """`ranks.target` is the likelihood of `scanned`, which is a scan without a correction."""
    likelihood: Any = ranks.target
    modes = scanned.run.record.get("modes", [])
    is_begun = bool(monitor.restored("exact"))
    theta = scanned.theta if is_begun else with_likely_scales(likelihood, scanned.theta)
    mixed = sampled(ranks, monitor, (theta, modes), scanned.seed, goal)
    catalogs = _catalogs(mixed.process, mixed.groups, np.random.default_rng([scanned.seed, 21]))
    record = scanned.run.record | _report(scanned, mixed)
    record["exact"]["source_draws"] = len(catalogs.points)
    run = collect(likelihood, record, mixed.outcome())
    light = catalogs.mean_light()
    maps = run.maps.with_columns(
        pl.Series("source_counts", np.concatenate([light[name] for name in likelihood.maps]))
    )
    run = dataclasses.replace(
        run, maps=maps, sources=catalogs.table(), source_tables=catalogs.tables()
    )
    run.record["notes"] += notes_on_piles(run)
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
