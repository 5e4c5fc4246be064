"""Adding a known signal to the data, to see whether a fit gives it back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..arguments.messages import warn
from ..errors import InputError, VerdictWarning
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

_MOST_PULL = 3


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
                "injected": [float(self.injected.get(name, 0)) for name in names],
                "recovered": after["median"] - before["median"],
                "before": before["median"],
                "after": after["median"],
                "after_q16": after["q16"],
                "after_q84": after["q84"],
            }
        )

    def _pulls(self) -> list[dict[str, Any]]:
        """The rows of `summary`, with how many errors each has gained beyond its own."""
        rows = self.summary().rows(named=True)
        for row in rows:
            surplus = row["recovered"] - row["injected"]
            edge = row["after_q16"] if surplus > 0 else row["after_q84"]
            # The added photons have their own noise.
            row["error"] = np.sqrt((row["after"] - edge) ** 2 + max(row["injected"], 1))
            row["pull"] = surplus / row["error"]
        return rows

    @property
    def passed(self) -> bool:
        """Whether each component got back its own photons, within three errors."""
        return not any(abs(row["pull"]) > _MOST_PULL for row in self._pulls())

    @property
    def verdict(self) -> str:
        """In words, with where the photons went."""
        rows, total = self._pulls(), sum(self.injected.values())
        own = [row for row in rows if row["injected"]]
        takers = [row for row in rows if not row["injected"] and row["recovered"] > 0.2 * total]
        parts = [
            f"{row['component']} got {row['recovered']:,.0f} ± {row['error']:,.0f} photons"
            + (f" of its {row['injected']:,.0f}" if row["injected"] else " that are not its own")
            for row in rows
            if row in own or row in takers or abs(row["pull"]) > _MOST_PULL
        ]
        if not self.passed:
            start, end = "The signal did not come back", "So a limit or a share is biased."
        elif not own or any(row["injected"] < _MOST_PULL * row["error"] for row in own):
            start, end = "The test cannot tell", "The errors are too large for this signal."
        else:
            start, end = "The signal came back", ""
        return f"{start}: {', and '.join(parts) or 'no component has its name'}. {end}".strip()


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
    result = Injection(
        before if complete.correct or complete.exact else before.uncorrected,
        posterior(with_signal),
        injected,
    )
    if not result.passed:
        warn(result.verdict, kind=VerdictWarning)
    return result
