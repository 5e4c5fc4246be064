"""A population whose distances differ from pixel to pixel, as a sum of a few that the kernel takes.

Each *layer* has the distances of one pixel, its anchor. Any other pixel's x_m is a weighted sum of
the anchors', to a tolerance, at every θ that is tried. Anchors are added until that is so.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..model.laws import Law
from ..model.over_distances import OverDistances, over_distances
from ..model.shapes.columns import Column
from ..model.shapes.depths import Depths, centroids
from ..psf.tables import PSF

MAX_LAYERS = 40
# In ln x_m, at the worst corner of the priors.
_TOLERANCE, _GRID_TOLERANCE = 0.006, 0.01
_STEPS = (0.1, 0.07, 0.05, 0.035)
_ORDERS = np.array([0, 1, 2, 3, 5, 8, 13, 20, 30, 43, 60])
# Brighter pixels stand for themselves by the last order, with a looser tolerance.
_BRIGHTER, _LOOSER = np.array([2, 4, 10, 30, 100, 1000]), np.array([2, 3, 5, 10, 20, 40])
# The exposure and any spectrum make each source brighter or fainter.
_FACTORS = (1.0, 0.6, 1.6, 0.25, 0.08)
_SAMPLE_CELL, _CHUNK = 0.12, 1000
_HEAVY = 1e4


@dataclass(frozen=True)
class Layers:
    law: OverDistances
    weights: Floats
    """A row for each layer, and a column for each different direction. A column sums to 1."""
    places: Integers
    """The column of each unmasked pixel."""

    def maps(self, chosen: Any = slice(None)) -> Floats:
        """The weights of some of the unmasked pixels."""
        return self.weights.take(self.places[chosen], axis=1)


def layers_of(
    law: Law, shape: Column, directions: Floats, psf: PSF, probes: Sequence[list[Any]], name: str
) -> Layers:
    """`directions` are those of `Column.alike`, and `probes` are columns of any `OverDistances`."""
    kind = type(shape)
    directions, places = np.unique(np.round(directions, 11), axis=0, return_inverse=True)
    probes = [
        [*probes[place % len(probes)][:-1], _FACTORS[place % len(_FACTORS)]]
        for place in range(max(len(probes), len(_FACTORS)))
    ]
    cells = centroids(directions, 1.0, _SAMPLE_CELL)[2]
    # The directions are sorted, so these are each cell's nearest to the center and its farthest.
    ends = [np.unique(cells[::way], return_index=True)[1] for way in (1, -1)]
    sample = directions[np.union1d(ends[0], cells.size - 1 - ends[1])]
    step = _coarsest_step(law, kind, sample[_spread_out(len(sample))], psf, probes, name)
    tables = _Tables(over_distances(law, Depths(kind, sample, step)), psf, probes, name)
    anchors, known = [0], tables.of(tables.law.depths)
    while (errors := _fitted(known, known[anchors], tables.slack)[1]).max() > _TOLERANCE:
        if len(anchors) == MAX_LAYERS:
            raise InputError(
                f"the distances of {name} differ too much between its pixels and over its priors: "
                "fit a smaller region, or narrow the priors of its shape"
            )
        anchors.append(int(errors.argmax()))
    weights = [
        _fitted(tables.of(Depths(kind, part, step)), known[anchors], tables.slack)[0]
        for part in np.array_split(directions, 1 + len(directions) // _CHUNK)
    ]
    spread = dataclasses.replace(tables.law, depths=Depths(kind, sample[anchors], step))
    return Layers(spread, np.ascontiguousarray(np.vstack(weights).T), places.ravel())


def _spread_out(count: int) -> Integers:
    """Some places in a sorted list of directions, which crowd toward the center at its end."""
    return count - np.unique(np.geomspace(1, count, 30).astype(np.int64))


def _coarsest_step(law: Law, kind: type[Column], directions: Floats, *others: Any) -> float:
    """That which gives what the finest does."""

    def tables(step: float) -> Floats:
        own = _Tables(over_distances(law, Depths(kind, directions, step)), *others)
        return np.log(own.of(own.law.depths)) / own.slack

    wanted = tables(_STEPS[-1])
    good = (step for step in _STEPS if np.abs(tables(step) - wanted).max() < _GRID_TOLERANCE)
    return next(good, _STEPS[-1])


class _Tables:
    """What the layers must get right: some x_m, and the number of sources, at each probe."""

    def __init__(
        self, law: OverDistances, psf: PSF, probes: Sequence[list[Any]], name: str
    ) -> None:
        self.law, self._shells = law, []
        terms, shifts = _poisson_terms(law.grid, psf), law.depths.shifts
        for columns in probes:
            with np.errstate(all="ignore"):
                light, left = law.gridded(columns), law.left(columns) * np.exp(-law.grid)
            if np.isfinite(light).all() and light.any():
                windows = np.lib.stride_tricks.sliding_window_view(terms * left, light.size, 1)
                table = np.column_stack([(windows @ (light / light.sum())).T, np.exp(-shifts)])
                self._shells.append((tuple(map(float, law.arguments_in(columns))), table))
        if not self._shells:
            raise InputError(f"the luminosity function of {name} has no finite flux")
        self.slack = np.tile([*np.ones(_ORDERS.size), *_LOOSER, 1], len(self._shells))

    def of(self, depths: Depths) -> Floats:
        """With a row for each direction."""
        shares = functools.cache(depths.table)
        return np.hstack([shares(arguments) @ table for arguments, table in self._shells]) + 1e-250


def _poisson_terms(u: Floats, psf: PSF) -> Floats:
    """For a source of each u, the mean number of pixels with each order. The first is for any."""
    from scipy.special import gammaln

    orders = np.append(_ORDERS, np.full(_BRIGHTER.size, _ORDERS[-1]))[:, None]
    logs = u - np.log(np.append(np.ones(_ORDERS.size), _BRIGHTER))[:, None]
    terms = np.zeros(logs.shape)
    for fraction, weight in zip(psf.fractions, psf.weights, strict=True):
        if fraction * weight > 0:
            means = fraction * np.exp(logs)
            chances = np.exp(orders * np.log(means) - means - gammaln(orders + 1))
            terms += fraction * weight * np.where(orders, chances, -np.expm1(-means))
    return terms


def _fitted(wanted: Floats, anchors: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """Weights that sum to 1 and give each row best, and its worst relative error."""
    # A heavy last row asks for that sum. The tables span too many decades for normal equations.
    ratios = np.vstack([anchors, np.zeros(slack.size)]).T / (wanted * slack)[..., None]
    ratios[..., -1] = 1 / slack
    sums = np.full((len(wanted), 1, len(anchors) + 1), _HEAVY)
    upper: Any = np.linalg.qr(np.concatenate([sums, ratios], axis=1), mode="r")
    weights = np.linalg.solve(upper[:, :-1, :-1], upper[:, :-1, -1:])[..., 0]
    weights /= weights.sum(axis=1, keepdims=True)
    return weights, np.abs((weights @ anchors / wanted - 1) / slack).max(axis=1)
