"""A whitening from the likelihood's curvature at one point, and its gradient at some more."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ... import _core
from ...arguments.values import Floats
from ...likelihood.assembly import compile_fit
from ...likelihood.base import BaseLikelihood
from ...model import graph
from ...model.fields import Basis
from ...model.parameters import ParameterSpace
from ..regression import Term, left_over, product, select_terms
from .whitening import Modes, Whitening, columns

_STEP = 1e-4
_ROWS_AT_ONCE = 250
_MAX_TERMS, _MAX_PAIRED, _COMPRESSED = 40, 30, 24
_TRIALS = 24
# The information, over the prior's and in all, that is spread evenly to choose the modes.
_EVEN_SHARE = 30.0
# Centred modes mix better than their misfit says.
_CENTRED_FAVOUR = 4.0


class FieldLikelihood:
    """ln L as a function of the named entries of θ and of something that gives the fields."""

    def __init__(self, likelihood: BaseLikelihood) -> None:
        self.likelihood, self.space, self.calls = likelihood, likelihood.space, 0
        self._input = graph.Node()
        self._named = graph.section(self._input, 0, self.space.named)
        self._rest = graph.section(self._input, self.space.named, self.space.ndim)
        spans = [(field.span.start, field.span.stop) for field in self.space.fields]
        at_nodes = [graph.section(self._input, *span) for span in spans]
        self._plain = compile_fit(likelihood.assembly.factors_of(self._named, at_nodes))

    def slopes(self, fit: _core.Fit, rows: Floats) -> tuple[Floats, Floats]:
        """The values, and the gradients by the fields' entries."""
        self.calls += len(rows)
        table = fit.gradients(rows, self.likelihood.threads)
        return table[:, -1], table[:, self.space.named : -1]

    def whitened(self, whitening: Whitening) -> tuple[_core.Fit, graph.Function]:
        """With ε in the fields' place: ln of L times their prior, and θ itself."""
        with np.errstate(all="ignore"):
            drawn = whitening.formulas(self.space, self._named, self._rest)
        factors = self.likelihood.assembly.factors_of(self._named, drawn.log_factors)
        theta = graph.Function([self._named, *drawn.coefficients])
        return compile_fit(factors, [drawn.log_density]), theta

    def expansion(self, theta: Floats) -> tuple[Floats, float, Floats]:
        """ln of the factors at the nodes, ln L, and its gradient by those."""
        values = self.space.values(theta)
        at_nodes = np.concatenate([values[field.name].log_factors for field in self.space.fields])
        center = np.append(theta[: self.space.named], at_nodes)
        heights, slopes = self.slopes(self._plain, center[None])
        return at_nodes, float(heights[0]), slopes[0]

    def curvature(self, theta: Floats) -> Floats:
        """Of -ln L, by ln of the factors at the nodes, from differences of the gradient."""
        space, (at_nodes, _, slope), rows = self.space, self.expansion(theta), []
        center = np.append(theta[: space.named], at_nodes)
        for first in range(space.named, space.ndim, _ROWS_AT_ONCE):
            steps = _STEP * np.eye(min(_ROWS_AT_ONCE, space.ndim - first), space.ndim, first)
            heights, slopes = self.slopes(self._plain, center + steps)
            rows.append(np.isfinite(heights)[:, None] * (slope - slopes) / _STEP)
        matrix = np.concatenate(rows)
        return (matrix + matrix.T) / 2

    def whitening(
        self, theta: Floats, curvature: Floats, others: Floats | None = None
    ) -> Whitening:
        """For the surroundings of θ, which `others` are draws from, if there are any."""
        space, named = self.space, theta[: self.space.named]
        if others is None:
            others = _stencil(space, named)
        choices = [self.with_pulls(each, others) for each in _at_one_point(space, theta, curvature)]
        if len(choices) == 1:
            return choices[0]
        centred, uncentred = (self._misfit(each, others) for each in choices)
        return choices[centred > _CENTRED_FAVOUR * (uncentred + 1)]

    def _misfit(self, whitening: Whitening, named: Floats) -> float:
        """How far the gradient by ε is from a standard normal's."""
        rng, space = np.random.default_rng(0), self.space
        named = named[rng.integers(len(named), size=_TRIALS)]
        for field in space.fields:
            if field.length in space.coordinates.names:
                column = space.coordinates.names.index(field.length)
                # A stencil's lengths are all but equal, and the next ones will not be.
                if np.ptp(named[:, column]) < 10 * _STEP * (space.high - space.low)[column]:
                    points = space.to_normal(named)
                    points[:, column] += 0.3 * rng.standard_normal(_TRIALS)
                    named = space.from_normal(points)
        noise = rng.standard_normal((_TRIALS, space.ndim - space.named))
        fit = self.whitened(whitening)[0]
        ahead, behind = (self.slopes(fit, np.hstack([named, sign * noise]))[1] for sign in (1, -1))
        return float(np.mean(np.sum(((ahead - behind) / 2 + noise) ** 2, axis=1)))

    def with_pulls(self, whitening: Whitening, named: Floats) -> Whitening:
        """Fits the pulls to a Newton step at each of some points."""
        space, rows = self.space, self.space.completed(named)
        with np.errstate(all="ignore"):
            drawn = whitening.formulas(space, self._named, self._rest)
        responses = graph.Function(drawn.responses).table(rows)
        heights, slopes = self.slopes(self.whitened(whitening)[0], rows)
        is_valid = np.isfinite(heights)
        if not is_valid.any():
            return whitening
        pulls = _features(whitening, space, rows) @ np.vstack([m.pulls for m in whitening.modes]).T
        pulls += np.divide(slopes, responses, out=np.zeros(slopes.shape), where=responses > 0)
        pulls, rows, typical = pulls[is_valid], rows[is_valid], np.median(responses, axis=0)

        table = np.reshape(columns(space, rows.T), (-1, len(rows))).T
        means, scales = table.mean(axis=0), table.std(axis=0) + 1e-300
        # A stencil shows only the slopes, which the entries alone can give.
        width = table.shape[1] if len(rows) > 2 * table.shape[1] else space.named
        terms: list[Term] = [(i,) for i in range(width)]
        table = (table - means) / scales
        if width and len(rows) > 3 * width:
            terms += _products(table, pulls * typical)
        new = dataclasses.replace(whitening, terms=terms, means=means, scales=scales)
        fitted = np.linalg.lstsq(_features(new, space, rows), pulls, rcond=1e-6)[0].T
        spans = (slice(f.span.start - space.named, f.span.stop - space.named) for f in space.fields)
        modes = [
            dataclasses.replace(own, pulls=np.ascontiguousarray(fitted[span]))
            for own, span in zip(whitening.modes, spans, strict=True)
        ]
        return dataclasses.replace(new, modes=modes)


def _stencil(space: ParameterSpace, named: Floats) -> Floats:
    """A point, and a small step inward from it along each axis."""
    steps = _STEP * (space.high - space.low) * np.where(named < (space.low + space.high) / 2, 1, -1)
    return named + np.eye(space.named + 1, space.named, -1) * steps


def _features(whitening: Whitening, space: ParameterSpace, rows: Floats) -> Floats:
    table = np.reshape(columns(space, rows.T), (-1, len(rows))).T
    table = ((table - whitening.means) / whitening.scales).T
    return np.column_stack([np.ones(len(rows)), *(product(table, t) for t in whitening.terms)])


def _products(table: Floats, targets: Floats) -> list[Any]:
    known = np.linalg.qr(np.column_stack([np.ones(len(table)), table]))[0]
    strengths = np.linalg.norm(
        np.linalg.lstsq(table, targets - targets.mean(axis=0), rcond=1e-2)[0], axis=1
    )
    residuals = left_over(known, targets)
    sizes, axes = np.linalg.eigh(residuals @ residuals.T)
    compressed = (axes * np.sqrt(np.maximum(sizes, 0)))[:, -_COMPRESSED:]
    paired = np.argsort(-strengths)[:_MAX_PAIRED].tolist()
    return select_terms(table, [], paired, known, compressed, 0.003, _MAX_TERMS)


def _at_one_point(space: ParameterSpace, theta: Floats, curvature: Floats) -> list[Whitening]:
    """The centred whitening, and if a length floats also the other. ε = 0 gives θ."""
    values, fields = space.values(theta), space.fields
    blocks = [np.arange(field.span.start, field.span.stop) - space.named for field in fields]
    strengths = [
        values[field.amplitude] ** 2 * curvature[block, block].sum()
        for field, block in zip(fields, blocks, strict=True)
    ]
    order = np.argsort(strengths, kind="stable").tolist()
    at_nodes = np.concatenate([values[field.name].log_factors for field in fields])
    kinds: list[Any] = [None] * len(fields)
    curvature = curvature.copy()
    # The strongest is drawn last, given the others. They see what it leaves them of the data.
    for turn, place in reversed(list(enumerate(order))):
        field, block = fields[place], blocks[place]
        amplitude, basis = values[field.amplitude], field.basis
        own = curvature[np.ix_(block, block)]
        information, rotation, patterns = _modes(basis, amplitude, values[field.length], own)
        earlier = np.concatenate([block[:0], *(blocks[other] for other in order[:turn])])
        coupling = -patterns.T @ curvature[np.ix_(block, earlier)]
        precision = 1 + amplitude**2 * information
        curvature[np.ix_(earlier, earlier)] -= (coupling.T * (amplitude**2 / precision)) @ coupling
        pulls = rotation.T @ theta[field.span] * precision / (amplitude or np.inf)
        pulls -= coupling @ at_nodes[earlier]
        shared = (
            pulls[:, None],
            (coupling if coupling.any() else coupling[:, :0]).astype(np.float32),
        )
        kinds[place] = [_centred(basis, information, patterns, shared)]
        if len(basis.lengths) > 1:
            kinds[place].append(_uncentred(kinds[place][0], rotation))
    means = np.array(columns(space, theta))
    return [
        Whitening([own[min(kind, len(own) - 1)] for own in kinds], order, [], means, 1 + 0 * means)
        for kind in range(max(map(len, kinds)))
    ]


def _modes(
    basis: Basis, amplitude: float, length: float, curvature: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each one's information, its coefficients and its values."""
    from scipy.linalg import solve_triangular

    root = basis.root_of_precision(length).toarray()
    solve = functools.partial(solve_triangular, root, lower=True, check_finite=False)
    # Where the data say nothing, smooth and rough patterns would mix, and suit no other length.
    even = min(_EVEN_SHARE / (basis.size * amplitude**2 + 1e-100), 3 * curvature.diagonal().mean())
    evened = curvature + max(even, 0) * np.eye(basis.size)
    information, rotation = np.linalg.eigh(solve(solve(evened, "T").T, "T"))
    patterns = solve(rotation)
    information -= max(even, 0) * np.sum(patterns**2, axis=0)
    return np.maximum(information, 1e-6), rotation, patterns


def _rounded(matrix: Floats) -> tuple[np.ndarray, float]:
    single = np.ascontiguousarray(matrix, np.float32)
    return single, float(np.linalg.slogdet(single.astype(np.float64))[1])


def _centred(basis: Basis, information: Floats, patterns: Floats, shared: Any) -> Modes:
    patterns = np.ascontiguousarray(patterns)
    roots = map(basis.root_of_precision, basis.lengths)
    precisions = basis.series(np.log([np.sum((root @ patterns) ** 2, axis=0) for root in roots]))
    return Modes(True, *_rounded(patterns), np.log(information)[None], precisions, *shared)


def _uncentred(centred: Modes, rotation: Floats) -> Modes:
    """As a mode's prior narrows with the length, its coefficient gets less information."""
    series = -centred.log_precision
    series[0] += centred.log_information[0]
    roots = np.exp(centred.log_information.T / 2)
    pulls = centred.pulls / roots, (centred.coupling / roots).astype(np.float32)
    return Modes(False, *_rounded(rotation), series, np.zeros((1, len(rotation))), *pulls)
