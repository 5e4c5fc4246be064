"""The stages of each sampler, from a likelihood to weighted draws."""

from dataclasses import dataclass
from typing import Any

from ..arguments.values import Floats
from ..likelihood.base import BaseLikelihood
from .draws import Draws, Mode, normalised
from .evidence.refine import refine
from .evidence.trust import chain_report, evidence_report
from .monitor import Monitor
from .nuts import sampler as nuts
from .ranks import Ranks
from .settings import NESTED_SAMPLERS, Settings

_NEGLIGIBLE_WEIGHT = 1e-15


@dataclass(frozen=True)
class Outcome:
    theta: Floats
    weights: Floats
    log_like: Floats
    modes: tuple[Mode, ...]
    """Empty if none were looked for."""
    report: dict[str, Any]
    """The part of summary.json that is about ln Z and trust."""
    energies: Floats | None = None


def run(
    likelihood: BaseLikelihood, ranks: Ranks, monitor: Monitor, settings: Settings, seed: int
) -> Outcome:
    """`settings` are checked ones."""
    wanted, options = settings.effective_samples, settings.sampler_options
    assert wanted is not None
    if settings.sampler not in NESTED_SAMPLERS:
        result = nuts.run(ranks, monitor, wanted, seed, options)
        report = chain_report(settings, result, likelihood.space)
        draws = result.theta, result.weights, result.log_like
        return Outcome(*draws, result.modes, report, result.energies)

    saved = monitor.restored("sampler")
    if "log_evidence" in saved:
        first = Draws(**saved)
    else:
        back_end = NESTED_SAMPLERS[settings.sampler]
        first = back_end.run(
            ranks, monitor, settings.live_points, settings.tolerance, seed, options
        )
        monitor.offer("sampler", lambda: vars(first))
        monitor.flush()
    refinement = None
    if settings.refine:
        refinement = refine(ranks, monitor, first, wanted, settings.max_refinement_calls, seed)
    final = (refinement and refinement.draws) or first
    weights = normalised(final.log_weight)
    kept = weights > _NEGLIGIBLE_WEIGHT
    modes = [
        Mode(m.mass, m.mass_error, m.effective_samples, m.weights[kept])
        for m in (refinement.modes if refinement else ())
    ]
    report = {"log_evidence": final.log_evidence, "log_evidence_error": final.log_evidence_error}
    return Outcome(
        likelihood.prior_transform(final.unit[kept]),
        weights[kept],
        final.log_like[kept],
        tuple(modes),
        report | evidence_report(settings, first, refinement),
    )
