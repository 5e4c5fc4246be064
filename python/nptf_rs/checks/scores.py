"""The score of simulated skies, and the information that the likelihood claims for them."""

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..inference.fields.learning import FieldLikelihood
from ..inference.fields.marginal import best_noise, offsets
from ..likelihood.base import BaseLikelihood, pixel_values, recounted
from ..model import graph
from .sandwich import Scores
from .skies import Skies, is_like_the_data, on_threads

_STEP = 1e-4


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
        self.center = theta
        lessons = named[:: 1 + len(named) // (10 * self.space.named + 50)]
        self._whitening = fields.whitening(theta, fields.curvature(theta), lessons)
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
        rises = (stencil[1:, :named] - stencil[0, :named]).diagonal()[columns] / _STEP
        gains = self._log_gains.table(stencil[[0, *columns + 1], :named])
        changes = (gains[1:] - gains[0]) / _STEP
        return slopes * rises, changes @ changes.T / 2


def scores_at(
    likelihood: BaseLikelihood,
    source: Skies,
    truths: Floats,
    seed: list[int],
    fields: FollowingFields | None,
) -> Scores:
    """`truths` are named parameters in normal coordinates. Each sky has new fields, which follow a
    step in a parameter as the posterior's do. Their coefficients then count as pixels."""
    space, single = likelihood.space, likelihood.with_threads(1)
    if fields is not None:
        # The score of a length is unbiased only at the one that the fields' modes were made for.
        names, truths = space.coordinates.names, truths.copy()
        lengths = [names.index(f.length) for f in space.fields if f.length in names]
        truths[:, lengths] = space.to_normal(fields.center[: space.named])[lengths]
    stencils = space.from_normal(truths[:, None] + _STEP * np.eye(space.named + 1, space.named, -1))

    def one(number: int) -> tuple[Floats, Floats] | None:
        rng, stencil = np.random.default_rng([*seed, number]), stencils[number]
        if fields is not None:
            means = fields.coefficients(stencil)
            stencil = np.hstack([stencil, means - means[0] + rng.standard_normal(means.shape[1])])
        try:
            counts = source.draw(stencil[0], rng)
            sky = recounted(single, counts) if is_like_the_data(counts, likelihood) else None
        except InputError:
            return None
        logs = [pixel_values(sky, theta) for theta in stencil] if sky else [None]
        if sky is None or any(each is None for each in logs):
            return None
        table = np.hstack([np.array(logs), -0.5 * stencil[:, space.named :] ** 2])
        rises = table[1:] - table[0]
        totals, products = rises.sum(axis=1) / _STEP, rises @ rises.T / _STEP**2
        if fields is not None and (columns := space.field_columns):
            products[columns] = products[:, columns] = 0
            totals[columns], products[np.ix_(columns, columns)] = fields.of_hyperparameters(
                sky, stencil, rng
            )
        return totals, products

    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        results = [one(0), *on_threads(one, range(1, len(truths)), likelihood.threads).values()]
    found = [result for result in results if result is not None]
    if len(found) < len(truths) / 3:
        raise InputError(
            f"only {len(found)} of {len(truths)} skies from this posterior can serve a correction: "
            "the others are far brighter than the data. Give the law a steeper bright end"
        )
    return Scores(*map(np.array, zip(*found, strict=True)))
