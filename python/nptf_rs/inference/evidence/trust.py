"""What a run says about its own evidence, and in plain words how far to trust it."""

import math
from typing import Any

import numpy as np

from ...model.parameters import ParameterSpace
from ..draws import Draws
from ..modes import unseen_basin
from ..nuts import sampler as nuts
from ..nuts.groups import MAX_R_HAT
from ..nuts.weighing import ChainResult
from ..settings import Settings
from .pareto import MAX_PARETO_K
from .refine import Refinement

Record = dict[str, Any]


def _unweighed(count: int) -> str:
    return f"{count} of the modes that were seen could not be weighed"


def _missed(share: float) -> str:
    return (
        f"its draws left out about {share:.0%} of the posterior, such as an arm of a ridge or a "
        "wide, low plateau"
    )


def evidence_report(settings: Settings, first: Draws, refinement: Refinement | None) -> Record:
    """Of a nested sampler and its refinement."""
    own = {
        "log_evidence": first.log_evidence,
        "log_evidence_error": first.log_evidence_error,
        "calls": first.calls,
    }
    report: Record = {
        "sampler": {"name": settings.sampler, **own},
        "refinement": None,
        "calls": first.calls,
    }
    if refinement is None:
        return report | {
            "notes": [
                "ln Z was not refined. A sampler's own error bar can be several times too small."
            ]
        }

    faults, notes = [], []
    if refinement.effective_samples < (settings.effective_samples or 0):
        faults.append(
            f"it spent its budget at {refinement.effective_samples:,.0f} of "
            f"{settings.effective_samples:,} effective samples"
        )
    if not refinement.pareto_k < MAX_PARETO_K:
        faults.append(f"its Pareto k is {refinement.pareto_k:.2f}, above {MAX_PARETO_K}")
    if refinement.unweighed:
        faults.append(_unweighed(refinement.unweighed))
    if refinement.missed:
        faults.append(_missed(refinement.missed))
    if faults:
        notes.append(
            f"The refined ln Z is not to be trusted: {' and '.join(faults)}. Raise "
            "max_refinement_calls or live_points."
        )
    refined = refinement.draws
    if refined is not None:
        gap = first.log_evidence - refined.log_evidence
        if abs(gap) > 3 * math.hypot(first.log_evidence_error, refined.log_evidence_error):
            verdict = (
                "Neither can be relied on." if faults else "The refined value is the one to quote."
            )
            notes.append(
                f"The two estimates disagree: the sampler's ln Z is {abs(gap):.2f} "
                f"{'above' if gap > 0 else 'below'} "
                f"the refined one, and it claims ± {first.log_evidence_error:.2f}. {verdict}"
            )
    calls = refined.calls if refined else settings.max_refinement_calls
    details = {
        "effective_samples": refinement.effective_samples,
        "pareto_k": refinement.pareto_k,
        "trusted": not faults,
        "calls": calls,
    }
    report |= {"unseen_basin": unseen_basin(refinement.search_starts)}
    return report | {"refinement": details, "calls": first.calls + calls, "notes": notes}


def chain_report(settings: Settings, result: ChainResult, space: ParameterSpace) -> Record:
    """Of NUTS and its bridge sampling."""
    names = list(space.coordinates.physical_names)
    named = slice(len(names))
    names += [field.name for field in space.fields for _ in range(field.basis.size)]
    wanted, evidence, faults = settings.effective_samples or 0, result.evidence, []
    major = [group for group in result.groups if group.is_major]
    r_hat = np.max([group.convergence.r_hat for group in major], axis=0)
    # Each mode's share of the posterior is known as well as its own draws allow.
    bulk, tail = (
        1 / np.sum([group.mass**2 / getattr(group.convergence, key) for group in major], axis=0)
        for key in ("bulk_samples", "tail_samples")
    )
    divergent = float(result.weights @ result.is_divergent)
    if r_hat.max() > MAX_R_HAT:
        faults.append(
            f"its chains disagree (R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, above "
            f"{MAX_R_HAT}), so raise max_calls"
        )
    if (least := min(group.shortfall(wanted) for group in major)) < 1:
        faults.append(
            f"it ended with {least * wanted:,.0f} of {wanted:,} effective samples of "
            f"{names[np.minimum(bulk, tail).argmin()]}, so raise max_calls"
        )
    if divergent > nuts.MAX_DIVERGENT:
        faults.append(f"{divergent:.1%} of its draws diverged, so raise target_accept")
    if not evidence.error <= nuts.MAX_EVIDENCE_ERROR or evidence.overlap < nuts.MIN_OVERLAP:
        faults.append("too few draws bridge to ln Z, so raise effective_samples")
    if result.unweighed:
        faults.append(f"{_unweighed(result.unweighed)}, so use more chains")
    if result.missed:
        remedy = "narrow the priors" if space.fields else 'use sampler="dynesty"'
        faults.append(f"{_missed(result.missed)}, so {remedy}")
    own = {"log_evidence": evidence.log_evidence, "log_evidence_error": evidence.error}
    return own | {
        "sampler": {"name": settings.sampler, **own, "calls": result.calls},
        "refinement": None,
        "chains": {
            "count": sum(len(group.chains) for group in result.groups),
            "r_hat": r_hat[named].tolist(),
            "bulk_samples": bulk[named].tolist(),
            "tail_samples": tail[named].tolist(),
            "fields": {
                field.name: {
                    "r_hat": float(r_hat[nodes := np.equal(names, field.name)].max()),
                    "samples": float(np.minimum(bulk, tail)[nodes].min()),
                }
                for field in space.fields
            },
            "divergent_draws": np.flatnonzero(result.is_divergent).tolist(),
            "trusted": not faults,
        },
        "unseen_basin": unseen_basin(result.search_starts),
        "calls": result.calls,
        "notes": [f"This run is not to be trusted: {'; '.join(faults)}."] if faults else [],
    }
