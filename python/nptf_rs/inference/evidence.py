"""What a run says about its own evidence."""

import math
from typing import Any

from .draws import Draws
from .refine import MAX_PARETO_K, Refinement
from .settings import Settings

Record = dict[str, Any]


def evidence_report(settings: Settings, first: Draws, refinement: Refinement | None) -> Record:
    """The two estimates of ln Z, and in plain words how far to trust them."""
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
    if refinement.effective_samples < settings.effective_samples:
        faults.append(
            f"it spent its budget at {refinement.effective_samples:,.0f} of "
            f"{settings.effective_samples:,} effective samples"
        )
    if not refinement.pareto_k < MAX_PARETO_K:
        faults.append(f"its Pareto k is {refinement.pareto_k:.2f}, above {MAX_PARETO_K}")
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
    return report | {"refinement": details, "calls": first.calls + calls, "notes": notes}
