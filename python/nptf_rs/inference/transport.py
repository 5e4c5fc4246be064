"""A triangular transport map: coordinates in which one mode is nearly the standard normal.

The data fix sums and products of physical values, and those are curved ridges in z. So each z in
turn is a lopsided function of a new coordinate plus a *shift*, which is a sum of the earlier z,
their physical values and a few products of those. Its width may follow them too. Both come from
regressing the gradient at some draws, which has no noise where they are right. The map is
triangular, so its Jacobian is exact.
"""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..model import graph
from .log_posterior import LogPosterior
from .regression import SIGNIFICANCE, agreed_gains, left_over, product, select_terms

_TILTS = np.linspace(-0.8, 0.8, 17)
_MAX_TERMS, _MAX_PAIRED = 12, 14
_LEAST_GAIN, _LEAST_WIDENING = 0.003, 0.01
_MAX_WIDENERS, _MAX_LOG_WIDENING = 3, 1.5
_STEP = 1e-5


@dataclass(frozen=True)
class Link:
    """z = `center` + y + `tilt` (√(y² + `radius`²) - `radius`), for y = `width` w + shift."""

    place: int
    center: float
    radius: float
    tilt: float
    width: float
    offset: float
    slopes: list[float]
    """By the z of the earlier links, in their order."""
    terms: list[tuple[int, ...]]
    weights: list[float]
    widening: Sequence[tuple[int, float]] = ()
    """Earlier physical values, each with its slope in ln of the width."""

    def widths(self, values: Any) -> Any:
        if not self.widening:
            return self.width
        return self.width * np.exp(_limited(sum(c * values[i] for i, c in self.widening))[0])

    def shift(self, earlier: Any, values: Any) -> Any:
        shift = self.offset + (graph.dot(earlier, np.array(self.slopes)) if self.slopes else 0.0)
        if not self.terms:
            return shift
        products = graph.stack([product(values, term) for term in self.terms])
        return shift + graph.dot(products, np.array(self.weights))


def _limited(log_width: Any) -> tuple[Any, Any]:
    """And its slope."""
    root = np.sqrt(1 + log_width * log_width / _MAX_LOG_WIDENING**2)
    return log_width / root, 1 / (root * root * root)


def _tilted(y: Any, tilt: float, radius: float) -> tuple[Any, Any]:
    """z less its center, and its slope."""
    if not tilt:
        return y, 1.0
    root = np.sqrt(y * y + radius**2)
    return y + tilt * (root - radius), 1 + tilt * y / root


def _untilted(offset: Any, tilt: float, radius: float) -> Any:
    x = offset + tilt * radius
    return (x - tilt * np.sqrt(x * x + (1 - tilt**2) * radius**2)) / (1 - tilt**2)


@dataclass(frozen=True)
class TransportMap:
    """w = `mean` + `factor` x. Without `links`, that is z."""

    mean: Floats
    factor: Floats
    links: Sequence[Link] = ()
    standards: Sequence[tuple[float, float]] = ()
    """The mean and the spread of each physical value."""

    def _value(self, log_posterior: LogPosterior, place: int, z: Any) -> Any:
        mean, spread = self.standards[place]
        return (log_posterior.physical(place, z) - mean) / spread

    def forward(self, log_posterior: LogPosterior, x: Any) -> tuple[Any, Any]:
        """Formulas for the leading z, and for ln of the Jacobian."""
        w = self.mean + graph.matrix_product(self.factor, graph.section(x, 0, self.mean.size))
        z, slopes = graph.entries(w, self.mean.size), []
        earlier = np.empty(0)
        values: dict[int, Any] = {}
        for link in self.links:
            width = link.widths(values)
            y = width * z[link.place] + link.shift(earlier, values)
            offset, slope = _tilted(y, link.tilt, link.radius)
            z[link.place] = link.center + offset
            earlier = graph.stack([earlier, z[link.place]])
            values[link.place] = self._value(log_posterior, link.place, z[link.place])
            slopes.append(width * slope)
        volume = float(np.linalg.slogdet(self.factor)[1])
        return graph.stack(z), volume + graph.total(np.log(graph.stack(slopes)))

    def inverse(self, log_posterior: LogPosterior) -> list[Any]:
        """Formulas for w, of the leading z."""
        z = graph.entries(graph.Node(), self.mean.size)
        w, earlier = list(z), np.empty(0)
        values: dict[int, Any] = {}
        for link in self.links:
            y = _untilted(z[link.place] - link.center, link.tilt, link.radius)
            w[link.place] = (y - link.shift(earlier, values)) / link.widths(values)
            earlier = graph.stack([earlier, z[link.place]])
            values[link.place] = self._value(log_posterior, link.place, z[link.place])
        return w

    def rescaled(self, x: Floats, gradients: Floats) -> "TransportMap":
        """With the linear part that brings draws and their gradients closest to a standard
        normal's (Seyboldt et al. 2026). What they do not span stays as it is."""
        unit = np.eye(x.shape[1])
        spread, steepness = (
            (np.cov(each.T) * len(x) + unit) / (len(x) + 1) for each in (x, gradients)
        )
        root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
        covariance = inverse @ _power(root @ spread @ root, 0.5) @ inverse
        mean = self.mean + self.factor @ (x.mean(axis=0) + covariance @ gradients.mean(axis=0))
        return dataclasses.replace(self, mean=mean, factor=self.factor @ _power(covariance, 0.5))

    def as_text(self) -> str:
        links = [vars(link) for link in self.links]
        return json.dumps([self.mean.tolist(), self.factor.tolist(), links, self.standards])

    @classmethod
    def from_text(cls, text: str) -> "TransportMap":
        mean, factor, links, standards = json.loads(text)
        return cls(np.array(mean), np.array(factor), [Link(**own) for own in links], standards)


class Transport:
    """A map, compiled for rows of points. Entries past the leading ones stay as they are."""

    def __init__(self, log_posterior: LogPosterior, own: TransportMap) -> None:
        self._map, self._size = own, own.mean.size
        with np.errstate(all="ignore"):
            self._forward = graph.Function(own.forward(log_posterior, graph.Node()))
            self._inverse = graph.Function(own.inverse(log_posterior))

    def to_points(self, x: Floats) -> tuple[Floats, Floats]:
        """And ln of the Jacobian."""
        table = self._forward.table(x[:, : self._size])
        return np.hstack([table[:, :-1], x[:, self._size :]]), table[:, -1]

    def from_points(self, points: Floats) -> Floats:
        table = self._inverse.table(points[:, : self._size]) - self._map.mean
        return np.hstack([np.linalg.solve(self._map.factor, table.T).T, points[:, self._size :]])


def _power(matrix: Floats, exponent: float) -> Floats:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-14 * values.max()) ** exponent) @ axes.T


def can_learn(count: int, size: int) -> bool:
    return count >= 3 * size + 60


def learn(log_posterior: LogPosterior, z: Floats, gradients: Floats) -> TransportMap:
    """From draws of the leading z. The stiffest is taken out first, and so is drawn last."""
    size, gradients = z.shape[1], gradients.copy()
    physical = [
        log_posterior.physical(*each) for each in enumerate(graph.entries(graph.Node(), size))
    ]
    values, ahead = (graph.Function(physical).table(z + step) for step in (0, _STEP))
    means, spreads = values.mean(axis=0), values.std(axis=0) + 1e-300
    values, rises = (values - means) / spreads, (ahead - values) / spreads / _STEP
    w, left, found = np.empty(z.shape), list(range(size)), []
    while left:
        place = left.pop(int(gradients[:, left].var(axis=0).argmax()))
        link, w[:, place], slope = _link(place, left, z, values, gradients[:, place])
        found.append((link, dict(zip(left, link.slopes, strict=True))))
        gradients[:, place] = link.widths(values.T) * slope
        steepness = _limited(sum(c * values[:, i] for i, c in link.widening))[1]
        for other, c in link.widening:
            stretching = gradients[:, place] * w[:, place] + 1
            gradients[:, other] += stretching * steepness * c * rises[:, other]
        gradients[:, left] += slope[:, None] * link.slopes
        for term, weight in zip(link.terms, link.weights, strict=True):
            for i, other in enumerate(term):
                rest = values[:, [*term[:i], *term[i + 1 :]]].prod(axis=1)
                gradients[:, other] += slope * weight * rest * rises[:, other]
    links: list[Link] = []
    for link, slopes in reversed(found):
        links.append(dataclasses.replace(link, slopes=[slopes[each.place] for each in links]))
    standards = list(zip(means.tolist(), spreads.tolist(), strict=True))
    return TransportMap(np.zeros(size), np.eye(size), links, standards).rescaled(w, gradients)


def _link(
    place: int, left: list[int], z: Floats, values: Floats, gradient: Floats
) -> tuple[Link, Floats, Floats]:
    """Its slopes are in the order of `left`. Also gives w, and the gradient by y."""
    center, radius = float(z[:, place].mean()), 1.5 * float(z[:, place].std()) + 1e-100
    ys = np.column_stack([_untilted(z[:, place] - center, tilt, radius) for tilt in _TILTS])
    roots = np.sqrt(ys**2 + radius**2)
    rises = 1 + _TILTS * ys / roots
    slopes = gradient[:, None] * rises + _TILTS * radius**2 / roots**3 / rises
    linear = np.column_stack([np.ones(len(z)), z[:, left]])

    def best_tilt(regressors: Floats) -> tuple[int, float, Floats]:
        """With its width, and what the regressors leave of y."""
        known = np.linalg.qr(regressors)[0]
        y, slope = left_over(known, ys), left_over(known, slopes)
        # The Fisher divergence from a normal density, at the width that makes it least.
        spreads, steepness = y.std(axis=0) + 1e-300, slope.std(axis=0) + 1e-300
        misfits = spreads * steepness + np.mean(y * slope, axis=0)
        best = int(np.argmin(misfits + 0.02 * _TILTS**2))
        return best, float(np.sqrt(spreads[best] / steepness[best])), known

    best, width, known = best_tilt(linear)
    terms: list[tuple[int, ...]] = []
    if left:
        own = left_over(known, ys[:, [best]])
        known = np.hstack([known, own / (np.linalg.norm(own) + 1e-300)])
        peaks = ys[:, best] + width**2 * slopes[:, best]
        weights = np.linalg.lstsq(linear, peaks, rcond=None)[0][1:] * z[:, left].std(axis=0)
        paired = [left[i] for i in np.argsort(-np.abs(weights))[:_MAX_PAIRED]]
        target = width * slopes[:, [best]]
        terms = select_terms(values, left, paired, known, target, _LEAST_GAIN, _MAX_TERMS)
    regressors = np.column_stack([linear, *(product(values.T, term) for term in terms)])
    best, width, _ = best_tilt(regressors)
    y, slope = ys[:, best], slopes[:, best]
    link = Link(place, center, radius, float(_TILTS[best]), width, 0.0, [], terms, [])
    for turn in range(2):
        widths = link.widths(values.T) + 0 * y
        fitted = np.linalg.lstsq(regressors / widths[:, None], y / widths + widths * slope, None)[0]
        if turn == 0:
            link = _widened(link, left, values, y - regressors @ fitted, slope)
    offset, *weights = fitted.tolist()
    link = dataclasses.replace(
        link, offset=offset, slopes=weights[: len(left)], weights=weights[len(left) :]
    )
    return link, (y - regressors @ fitted) / widths, slope


def _widened(link: Link, left: list[int], values: Floats, offsets: Floats, slope: Floats) -> Link:
    """With the widths that make the same divergence least, if the posterior has a funnel."""
    chosen: list[int] = []
    logs = np.log([link.width])

    def derivatives() -> tuple[Floats, Floats]:
        squares = link.widths(values.T) ** 2
        steep, far = squares * slope**2, offsets**2 / squares
        return steep - far, 2 * (steep + far)

    while len(chosen) < min(_MAX_WIDENERS, len(left)):
        first, second = derivatives()
        gains = agreed_gains(values[:, left], first[:, None]) / second.mean()
        noise = first.var() / second.mean()
        if gains.max() < max(_LEAST_WIDENING * len(first), SIGNIFICANCE * noise):
            break
        chosen.append(left[int(gains.argmax())])
        design, logs = np.column_stack([np.ones(len(first)), values[:, chosen]]), np.append(logs, 0)
        for _ in range(5):
            first, second = derivatives()
            step = np.linalg.lstsq((design.T * second) @ design, design.T @ first, None)[0]
            logs = logs - np.clip(step, -0.3, 0.3)
            widening = list(zip(chosen, logs[1:].tolist(), strict=True))
            link = dataclasses.replace(link, width=float(np.exp(logs[0])), widening=widening)
    return link
