"""How often chance alone prefers the richer of two models as much as the data do."""

import os
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri

from ..arguments.messages import warn
from ..arguments.values import Floats, digest, frozen, whole_number
from ..errors import InputError, TooBrightError
from ..inference.fields.marginal import climber_for
from ..inference.frequentist import check_same_data
from ..likelihood.base import BaseLikelihood, check_same_pixels, recounted
from ..results.posterior import Posterior
from ..results.regions import needed
from ..runtime.launcher import alone_unless_mpi
from .skies import STAND_IN, Skies
from .study import Study, as_stored

# Statistics this close are equal but for the optimiser's tolerance.
_TIE = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Significance:
    """What `significance` returns. Its `p_value` is the chance of the statistic or more."""

    statistic: float
    """Twice the gain in the highest ln L, on the data."""
    simulated: Floats
    """The same on each sky."""
    p_value: float

    @property
    def error(self) -> float:
        """Of `p_value`, from the number of skies."""
        return float(np.sqrt(self.p_value * (1 - self.p_value) / (self.simulated.size + 1)))

    @property
    def is_limit(self) -> bool:
        """Whether no sky reached the data, so that the p-value is only known to be this or less."""
        return bool(self.simulated.max() < self.statistic - _TIE)

    @property
    def sigma(self) -> float:
        """The p-value as a one-sided normal deviate."""
        return float(-ndtri(self.p_value))

    def __repr__(self) -> str:
        p = f"≤ {self.p_value:.2g}" if self.is_limit else f"= {self.p_value:.3g} ± {self.error:.2g}"
        return f"Significance(TS = {self.statistic:.2f}, p {p}, {self.simulated.size:,} skies)"


@alone_unless_mpi
def significance(
    null: BaseLikelihood | Posterior,
    alternative: BaseLikelihood | Posterior,
    *,
    skies: int = 200,
    starts: int = 4,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    mpi: bool = True,
) -> Significance:
    """The p-value of the preference for `alternative`, from skies simulated under `null`.

    The skies are drawn at the null model's best fit, or from its posterior if it is one. Both
    models are fitted to each just as they are to the data, from `starts` draws of their priors.
    Each sky has new Gaussian fields, if the null model has any. `out` and the sharing of the work
    are as for `ensemble`.

    Args:
        null: A likelihood or a posterior, of the simpler model.
        alternative: The likelihood of the richer model.
        out: A folder, in which a study that was stopped resumes.
    """
    given = (null, alternative)
    fits = [
        needed(f.likelihood, "a significance") if isinstance(f, Posterior) else f for f in given
    ]
    fits = as_stored(fits, out, overwrite)
    source, seed, starts = (
        Skies(fits[0]),
        whole_number(seed, "seed"),
        whole_number(starts, "starts", 1),
    )
    check_same_data(*fits)
    check_same_pixels(*fits)
    if source.has_stand_in:
        warn(STAND_IN)

    def compared(pair: list[BaseLikelihood], rng: np.random.Generator) -> tuple[float, Floats]:
        low, theta = _highest(pair[0], starts, {}, rng)
        known = dict(zip(pair[0].parameter_names, theta, strict=True))
        return 2 * (_highest(pair[1], starts, known, rng)[0] - low), theta

    rng, singles = np.random.default_rng([seed, 11]), [fit.with_threads(1) for fit in fits]
    statistic, best = compared(fits, rng)
    truths = null.theta if isinstance(null, Posterior) else best[None]

    def row(number: int, stop: threading.Event) -> Floats:
        own = np.random.default_rng([seed, 12, number])
        try:
            counts = source.draw_with_new_fields(truths[own.integers(len(truths))], own)
            return np.array(compared([recounted(fit, counts) for fit in singles], own)[:1])
        except TooBrightError:
            return np.array([np.nan])

    truth = digest(truths) if isinstance(null, Posterior) else "best fit"
    study = Study("significance", fits, {"seed": seed, "starts": starts, "truth": truth}, row)

    def conclude(rows: Floats) -> tuple[Significance, pl.DataFrame]:
        simulated = rows[~np.isnan(rows[:, 0]), 0]
        if not simulated.size:
            raise InputError("no sky could be simulated and fitted: the sources are too bright")
        # Many skies prefer neither model. Ties fall at random, so that p is uniform for those too.
        below, tied = simulated < statistic - _TIE, abs(simulated - statistic) <= _TIE
        above = len(rows) - np.sum(below | tied)
        p_value = (1 + above + rng.integers(tied.sum() + 1)) / (1 + len(rows))
        table = pl.DataFrame({"sky": np.arange(len(rows)), "statistic": rows[:, 0]})
        return Significance(statistic, frozen(simulated), float(p_value)), table

    result = study.run(skies, out, conclude, overwrite=overwrite, progress=progress, mpi=mpi)
    if failed := skies - result.simulated.size:
        warn(
            f"{failed} of {skies} skies were too bright to fit. They count as reaching the data's "
            "statistic, so the p-value may be too high"
        )
    return result


def _highest(
    likelihood: BaseLikelihood, starts: int, known: dict[str, Any], rng: np.random.Generator
) -> tuple[float, Floats]:
    """Entries of θ that are `known` from the simpler model start where it left them."""
    if likelihood.ndim == 0:
        return likelihood(()), np.empty(0)
    climber, names = climber_for(likelihood), likelihood.space.coordinates.names
    held = {
        place: float(np.clip(known[name], climber.low[place], climber.high[place]))
        for place, name in enumerate(names)
        if name in known
    }
    points = [*climber.starts(max(starts - 1, 1), rng, held), *climber.starts(1, rng)]
    return climber.highest(points)
