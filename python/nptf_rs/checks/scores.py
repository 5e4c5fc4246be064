"""The score of simulated skies, and the information that the likelihood claims for them."""

from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError, TooBrightError
from ..inference.fields.learning import FieldLikelihood
from ..inference.fields.marginal import best_noise, offsets
from ..likelihood.base import BaseLikelihood, pixel_values, recounted
from ..model import graph
from .sandwich import Scores
from .skies import Skies, like_the_data

STEP = 1e-4
# The pixels' own scores take a call for each parameter. A sky costs about so many calls.
_STEPS_IN_A_SKY = 8

Measured = tuple[Floats, ...]
"""A sky's score, and perhaps its `claims` and `products`."""


class FollowingFields:
    """The fields of a posterior, as they respond to the named parameters."""

    def __init__(self, likelihood: BaseLikelihood, draws: Floats) -> None:
        self.likelihood, self.space = likelihood, likelihood.space
        fields, named = FieldLikelihood(likelihood), draws[:, : self.space.named]
        points = self.space.to_normal(named)
        # The mean of the fields, at a draw that is surely in the domain.
        theta = draws.mean(axis=0)
        theta[: self.space.named] = named[
            np.sum((points - points.mean(axis=0)) ** 2, axis=1).argmin()
        ]
        theta = theta if np.isfinite(likelihood(theta)) else draws[0]
        names = self.space.coordinates.names
        self.lengths = {
            place: theta[place]
            for place in (names.index(f.length) for f in self.space.fields if f.length in names)
        }
        """The score of a length is unbiased only at the one that the modes were made for."""
        lessons = named[:: 1 + len(named) // (10 * self.space.named + 50)]
        self._whitening = fields.whitening(
            theta, fields.curvature(theta), lessons if len(lessons) > 1 else None
        )
        self._fit, self._to_theta = fields.whitened(self._whitening)
        with np.errstate(all="ignore"):
            drawn = self._whitening.formulas(self.space, point := graph.Node(), point)
        self._log_gains = graph.Function(drawn.log_gains)

    def coefficients(self, named: Floats) -> Floats:
        """Their posterior mean, given each row."""
        return self._to_theta.table(self.space.completed(named))[:, self.space.named :]

    def of_hyperparameters(
        self, sky: BaseLikelihood, stencil: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The score of the amplitudes and lengths with the fields integrated out, and the
        information that independent pixels would give them."""
        named, columns = self.space.named, np.array(self.space.field_columns)
        if (kernels := self.likelihood.assembly.kernels_for(sky.maps)) is None:
            fit = FieldLikelihood(sky).whitened(self._whitening)[0]
        else:
            fit = self._fit.with_kernels(kernels)
        point, around = self.space.completed(stencil[0]), offsets(sky, 2, rng)
        point = best_noise(fit, point, named, 1, 0.01)
        slopes = fit.gradients(point + around, 1).mean(axis=0)[columns]
        rises = (stencil[1:, :named] - stencil[0, :named]).diagonal()[columns] / STEP
        gains = self._log_gains.table(stencil[[0, *columns + 1], :named])
        changes = (gains[1:] - gains[0]) / STEP
        return slopes * rises, changes @ changes.T / 2


@dataclass(frozen=True)
class Points:
    """To simulate skies at. Both tables have a row for each."""

    truths: Floats
    """The named parameters."""
    steps: Floats
    """How far each moves for `STEP` of its prior's width."""
    weights: Floats

    def drawn(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        ends = np.cumsum(self.weights[:-1])
        row = np.searchsorted(ends, rng.random()) if ends.size else 0
        return self.truths[row], self.steps[row]


class Scorer:
    """Each sky has new fields, which follow a step in a parameter as the fit's own do. Their
    coefficients then count as pixels."""

    def __init__(self, likelihood: BaseLikelihood, source: Skies | None, draws: Floats) -> None:
        """The fields follow as they do about some `draws` of θ."""
        self.likelihood, self.source = likelihood, source or Skies(likelihood)
        self.fields = FollowingFields(likelihood, draws) if likelihood.space.fields else None
        self._single, self._space = likelihood.with_threads(1), likelihood.space
        self._neighbours = self.source.neighbours

    def of_sky(
        self, number: int, points: Points, seed: list[int], is_early: bool
    ) -> Measured | None:
        """`None` if it cannot be fitted.

        The early skies are for the score's mean, so few of them need the pixels' own scores.
        """
        rng = np.random.default_rng([*seed, number])
        stride = 1 + is_early * self._space.named // _STEPS_IN_A_SKY
        try:
            return self._measured(*points.drawn(rng), rng, number % stride == 0)
        except TooBrightError:
            return None

    def gathered(self, skies: list[Measured | None]) -> Scores:
        found = [each for each in skies if each is not None]
        detailed = [place for place, each in enumerate(found) if len(each) > 1]
        if len(found) < len(skies) / 3 or len(detailed) < 2:
            raise InputError(
                f"only {len(found)} of {len(skies)} skies from this fit can serve a correction: "
                "the others are far brighter than the data. Give the law a steeper bright end"
            )
        totals = np.array([each[0] for each in found])
        claims, products = np.array([found[place][1:] for place in detailed]).swapaxes(0, 1)
        share, wholes = self._neighbours.linked_share, self._space.field_columns
        return Scores(totals, np.array(detailed), claims, products, share, wholes)

    def _measured(
        self, truth: Floats, steps: Floats, rng: np.random.Generator, is_detailed: bool
    ) -> Measured | None:
        named, columns = self._space.named, self._space.field_columns
        stencil = truth + steps * np.eye(named + 1, named, -1)
        if self.fields is not None:
            means = self.fields.coefficients(stencil)
            stencil = np.hstack([stencil, means - means[0] + rng.standard_normal(means.shape[1])])
        if (counts := like_the_data(self.source.draw(stencil[0], rng), self.likelihood)) is None:
            return None
        sky = recounted(self._single, counts)
        value, gradient = sky.value_and_gradient(stencil[0])
        if not np.isfinite(value):
            return None
        moves = (stencil[1:] - stencil[0]) / STEP
        of_nodes = -moves[:, named:] * stencil[0, named:]
        totals = moves @ gradient + of_nodes.sum(axis=1)
        if self.fields is not None and columns:
            totals[columns], information = self.fields.of_hyperparameters(sky, stencil, rng)
        if not is_detailed:
            return (totals,)
        logs = np.array([own for theta in stencil if (own := pixel_values(sky, theta)) is not None])
        if len(logs) < len(stencil):
            return None
        of_pixels = (logs[1:] - logs[0]).T / STEP
        claims = of_pixels.T @ of_pixels + of_nodes @ of_nodes.T
        products = self._neighbours.products(sky.origin, of_pixels) + of_nodes @ of_nodes.T
        if self.fields is not None and columns:
            claims[columns] = claims[:, columns] = 0
            claims[np.ix_(columns, columns)] = information
        return totals, claims, products
