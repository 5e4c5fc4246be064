"""Best fits and test statistics.

Priors serve only as bounds and as a source of starting points. A Gaussian field is different:
it is integrated out over its prior, and ln L here stands for ln of that integral.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from ..arguments.values import Floats, frozen, whole_number
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..likelihood.sharpness import refuse_sharp_maps
from ..model import graph
from ..model.parameters import Theta
from .fields.marginal import climber_for
from .optimize import AT_BOUND, Climber


class Correction(Protocol):
    """What `correct` leaves on a best fit, for its profiles."""

    @property
    def plain(self) -> "BestFit": ...
    @property
    def is_needed(self) -> bool: ...
    @property
    def seed(self) -> int: ...
    @property
    def skies(self) -> int | None: ...
    def signed_root(
        self, likelihood: BaseLikelihood, theta: Floats, column: int
    ) -> tuple[float, float]:
        """The mean and the spread of ±√(test statistic) for one entry, if θ is the truth."""
        ...


@dataclass(frozen=True, eq=False, repr=False)
class BestFit:
    """What `fit` returns.

    Attributes:
        likelihood: The one that was fitted.
        theta: Where ln L is highest, or its corrected place.
        log_like: The highest ln L.
        covariance: Of the named entries of θ, from the curvature. NaN for those at a bound.
        at_bound: Whether each is at an end of its prior.
        calls: The number of likelihood calls.
        notes: What a reader of a corrected fit should know.
    """

    likelihood: BaseLikelihood
    theta: Floats
    log_like: float
    covariance: Floats
    at_bound: np.ndarray
    calls: int
    correction: Correction | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_corrected(self) -> bool:
        """Whether its values and errors allow for the PSF. `log_like` is still the highest ln L."""
        return self.correction is not None

    @property
    def uncorrected(self) -> "BestFit":
        """The maximum of ln L, with the errors of its curvature. With a PSF those are too small."""
        return self.correction.plain if self.correction else self

    @property
    def values(self) -> dict[str, float]:
        """The physical value of each floated parameter."""
        return self.likelihood.to_physical(self.theta)

    def summary(self) -> pl.DataFrame:
        """Each parameter's physical value, its error (null at a bound) and whether it is at a
        bound."""
        space, values = self.likelihood.space, self.values
        physical = space.coordinates.physical(graph.entries(graph.Node(), space.named))
        function, errors = graph.Function(list(physical.values())), []
        for step in function.steps:
            slopes = function.graph.pull_back(self.theta, step, [1.0])[: space.named]
            used = np.flatnonzero((slopes != 0) & ~self.at_bound)
            covariance = self.covariance[np.ix_(used, used)]
            errors.append(
                np.sqrt(abs(slopes[used] @ covariance @ slopes[used])) if used.size else None
            )
        at_bound = dict(zip(space.coordinates.names, self.at_bound.tolist(), strict=True))
        for name in (name for weights in space.coordinates.mixtures for name in weights):
            at_bound[name] = min(values[name], 1 - values[name]) < AT_BOUND
        flags = [at_bound[name] for name in values]
        errors = [None if flag else error for error, flag in zip(errors, flags, strict=True)]
        return pl.DataFrame(
            [list(values), list(values.values()), errors, flags],
            {"name": pl.String, "value": pl.Float64, "error": pl.Float64, "at_bound": pl.Boolean},
            orient="col",
        )

    def __repr__(self) -> str:
        return f"BestFit(ln L = {self.log_like:.3f}, ndim={self.theta.size}, {self.calls:,} calls)"


def maximum(
    likelihood: BaseLikelihood, starts: int = 12, seed: int | None = 0, initial: Theta | None = None
) -> BestFit:
    """`fit` without its correction."""
    if not isinstance(likelihood, BaseLikelihood):
        raise InputError(f"a fit needs a Likelihood, not {type(likelihood).__name__}")
    refuse_sharp_maps(likelihood.maps)
    if (bands := likelihood.origin.bands) and bands.as_smooth:
        raise InputError(f"there is no best fit with more than two spectra. {bands.caution}")
    if likelihood.origin.psf_scales:
        raise InputError(f"there is no best fit with a free scale. {likelihood.origin.caution}")
    climber = climber_for(likelihood)
    count = whole_number(starts, "starts", 1 if initial is None else 0)
    points = list(climber.starts(count, np.random.default_rng(seed))) if count else []
    if initial is not None:
        points.append(own := likelihood.space.vector(initial))
        own[: climber.low.size] = np.clip(own[: climber.low.size], climber.low, climber.high)
    log_like, theta = climber.highest(points)
    if log_like == -np.inf:
        raise InputError("ln L is -inf at the initial point, so a fit cannot start from it")
    return best_fit_at(climber, theta, log_like)


def best_fit_at(climber: Climber, theta: Floats, log_like: float) -> BestFit:
    covariance, at_bound = frozen(climber.covariance(theta)), frozen(climber.at_bound(theta))
    return BestFit(climber.likelihood, frozen(theta), log_like, covariance, at_bound, climber.calls)


def test_statistic(null: BaseLikelihood | BestFit, alternative: BaseLikelihood | BestFit) -> float:
    """Twice the gain in the highest ln L from `null` to `alternative`, on the same data.

    Args:
        null, alternative: Each is a `BestFit`, or a likelihood to fit.
    """
    fits = [own if isinstance(own, BestFit) else maximum(own) for own in (null, alternative)]
    check_same_data(fits[0].likelihood, fits[1].likelihood)
    return 2 * (fits[1].log_like - fits[0].log_like)


def check_same_data(*likelihoods: BaseLikelihood) -> None:
    data = [
        sorted((h["mask"], h["counts"]) for h in (b.hashes() for b in each.maps.values()))
        for each in likelihoods
    ]
    if data[0] != data[1]:
        raise InputError(
            "the two models are of different counts or masks, so they cannot be compared"
        )


# Otherwise pytest would take it for a test wherever it is imported.
test_statistic.__test__ = False  # type: ignore[attr-defined]
