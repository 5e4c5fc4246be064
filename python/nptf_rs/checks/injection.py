"""Adding a known signal to the data, to see whether a fit gives it back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from ..likelihood import JointLikelihood, Likelihood
from ..likelihood.base import BaseLikelihood
from ..likelihood.map_component import qualified
from ..model import Model, graph
from ..results.posterior import Posterior
from ..results.quantiles import QUANTILES, quantile_columns
from ..results.regions import needed
from ..scan import scan
from ..simulation.counts import simulate
from .completion import Completion


@dataclass(frozen=True)
class Injection:
    """What `injection_test` returns, with the posteriors `before` and `after` it."""

    before: Posterior
    after: Posterior
    injected: dict[str, float]
    """The mean counts that each component of the signal has in the fitted region."""

    def summary(self) -> pl.DataFrame:
        """For each component: the counts injected under its name, its median counts before and
        after, and the quantiles after. A sound fit gives each component back its own."""
        names = list(self.after.components)
        before, after = (
            quantile_columns(fit.expected_counts().to_numpy(), None, QUANTILES)
            for fit in (self.before, self.after)
        )
        return pl.DataFrame(
            {
                "component": names,
                "injected": [self.injected.get(name, 0.0) for name in names],
                "recovered": after["median"] - before["median"],
                "before": before["median"],
                "after": after["median"],
                "after_q16": after["q16"],
                "after_q84": after["q84"],
            }
        )


def injection_test(
    fitted: BaseLikelihood | Posterior,
    signal: Model | dict[str, Model],
    *,
    seed: int = 0,
    **options: Any,
) -> Injection:
    """Adds simulated photons of `signal` to the data, and fits again.

    Args:
        fitted: The posterior of the data as they are, or the likelihood to get it from.
        signal: A model with every parameter fixed, or one for each energy bin by name. Name each
            component after the one in the fit that should take it up.
        options: For `sample`, other than `out`. Both scans are corrected, but their backgrounds are
            tested only with `background_test=True`.
    """
    likelihood = (
        needed(fitted.likelihood, "an injection test") if isinstance(fitted, Posterior) else fitted
    )
    if "out" in options:
        raise InputError("an injection test makes two scans, so it takes no `out`")
    is_joint = isinstance(likelihood, JointLikelihood)
    parts: dict[str, Any] = (
        likelihood.bins if isinstance(likelihood, JointLikelihood) else {"": likelihood}
    )
    signals = {"": signal} if isinstance(signal, Model) else signal
    if set(signals) != set(parts) or not all(
        isinstance(model, Model) for model in signals.values()
    ):
        raise InputError(
            "the signal must be a Model"
            + (f" for each of the bins {list(parts)}" if is_joint else "")
        )
    sources = {name: parts[name].with_model(model) for name, model in signals.items()}
    truth: Likelihood | JointLikelihood = (
        JointLikelihood(sources, same_sources=likelihood.same_sources)
        if isinstance(likelihood, JointLikelihood)
        else sources[""]
    )
    if truth.ndim:
        names = [*truth.space.coordinates.names, *truth.field_sizes]
        raise InputError(f"the signal must be known, but these float: {', '.join(names)}")

    photons = simulate(truth, seed=[seed, 6])
    photons = photons if is_joint else {"": photons}
    counts = {name: part.sky.counts + photons[name].ravel() for name, part in parts.items()}
    with_signal = likelihood.with_counts(counts if is_joint else counts[""])  # type: ignore[attr-defined]
    injected = {}
    for key, map_component in truth.assembly.components.items():
        counts = (
            map_component.totals(map_component.fitted.kept).counts
            * map_component.amplitude
            * map_component.photons()
        )
        injected[qualified(*key)] = float(graph.Function([counts])(np.empty(0))[0].item())
    complete = Completion(
        options.pop("correct", True),
        options.pop("background_test", False),
        options.pop("exact", None),
    )

    def posterior(own: BaseLikelihood) -> Posterior:
        return scan(own, None, complete, seed=seed, **options)

    before = complete(fitted) if isinstance(fitted, Posterior) else posterior(likelihood)
    return Injection(
        before if complete.correct or complete.exact else before.uncorrected,
        posterior(with_signal),
        injected,
    )
