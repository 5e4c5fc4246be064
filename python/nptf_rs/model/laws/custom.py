"""A law from a Python function."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...arguments.values import Floats
from ...errors import InputError
from .. import graph
from ..part import Slot
from ..user_function import UserFunction, check_signature, difference, slots_of
from .law import Law, Numbers
from .quadrature import ORDER, around

# The function is called from 1e-30 to 1e30 counts, and goes on as a power law beyond.
_REACH = math.log(1e30)
# Outside 1e-8 to 1e8, a NaN is taken for an overflow that met a zero.
_ORDINARY = math.log(1e8)
_FIRST_EDGES = np.concatenate(
    [[-_REACH, -50, -33, -22], np.linspace(-15, 15, 61), [22, 33, 50, _REACH]]
)
_TOLERANCE = 2e-8
_MAX_PANELS = 5000
_STEP = 1e-6
_TYPICAL_LUMINOSITY = math.log(1e33)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Custom(Law):
    """dN/dS = `function(S, **values)`, for an array of counts S.

    Its peaks, kinks and jumps are found anew in each call. One that lies at a parameter's value is
    always found, and only such a jump may move with a floated parameter.

    Elsewhere, a peak must be 0.001 decades wide if it stands alone, and 0.01 on top of other
    sources. The function gets counts from 1e-30 to 1e30, and adds one or two milliseconds to a
    call. A NaN, a negative value or a flux that diverges is an error.

    A run folder keeps a table of it for each sample, which gives the sources between two fluxes to
    about 1e-3 for a peak that is 0.1 decades wide.

    Args:
        function: It gives sources per count, up to the norm.
        parameters: A number or a prior for each.
    """

    function: Callable[..., Any]
    parameters: Mapping[str, Any]
    kind, is_opaque = "custom", True
    center: ClassVar[float] = 0.0
    """ln of the value that `_REACH` is measured from."""

    def __init__(self, function: Callable[..., Any], /, **parameters: Any) -> None:
        check_signature(function, 1, parameters, "f(S, **values)")
        vars(self).update(function=function, parameters=parameters)

    @functools.cached_property
    def _edges(self) -> "_Edges":
        return _Edges(_Density(self))

    def slots(self) -> Iterator[Slot]:
        return slots_of(self.parameters)

    def log_density(self, u: Any, own: Numbers) -> Any:
        return graph.call(self._edges.density, u - self.center, graph.stack(own)) + self.center

    def of_luminosities(self) -> Law:
        other = Custom(self.function, **self.parameters)
        vars(other)["center"] = _TYPICAL_LUMINOSITY
        return other

    def landmarks(self, own: Numbers, max_order: int) -> Numbers:
        anchors = graph.stack([around(np.log(np.maximum(value, 1e-20))) for value in own])
        found = graph.call(self._edges, anchors - self.center, graph.stack(own))
        return [anchors, found + self.center]


class _Density:
    """ln(S f), from ln S and the parameters' values."""

    def __init__(self, law: Custom) -> None:
        name = f"the law {getattr(law.function, '__name__', '')}".strip()
        self.function = UserFunction(law.function, law.parameters, name)
        self.unit = math.exp(law.center)

    def value(self, arguments: list[Floats]) -> Floats:
        u, values = arguments
        if not np.isfinite(u).all():
            return np.full(u.size, np.nan)
        inner = np.clip(u, -_REACH, _REACH)
        points = np.concatenate([inner, [-_REACH, 1 - _REACH, _REACH, _REACH - 1]])
        densities = self.function((self.unit * np.exp(points),), values)
        densities = np.where(np.isnan(densities) & (np.abs(points) > _ORDINARY), 0.0, densities)
        if np.any(bad := ~(densities >= 0)):
            fault = "NaN" if np.isnan(densities[bad][0]) else "a negative value"
            place = self.unit * np.exp(points[bad][0])
            self.function.refuse(values, f"returned {fault} at S = {place:.4g}")
        with np.errstate(all="ignore"):
            logs = np.log(densities) + points
        faint, bright = difference(logs[[-3, -1]], logs[[-4, -2]])
        return logs[:-4] + np.where(u < 0, faint, bright) * np.abs(u - inner)

    def pull_back(self, which: int, arguments: list[Floats], seed: Floats) -> Floats:
        u, values = arguments
        if which == 1:
            return self.function.gradient(lambda moved: self.value([u, moved]), values, seed)
        below, above = (self.value([u + step, values]) for step in (-_STEP, _STEP))
        return seed * difference(below, above) / (2 * _STEP)


def _lobatto_rule() -> tuple[Floats, Floats]:
    """Of the Gauss rule's degree, but with nodes at the ends, where that one is blind."""
    polynomial = np.polynomial.Legendre.basis(ORDER)
    nodes = np.concatenate([[-1], polynomial.deriv().roots(), [1]])
    return nodes, 2 / (ORDER * (ORDER + 1) * polynomial(nodes) ** 2)


_NODES, _WEIGHTS = map(
    np.concatenate, zip(np.polynomial.legendre.leggauss(ORDER), _lobatto_rule(), strict=True)
)


class _Edges:
    """Cuts panels in four until two rules agree on each. Moving them changes no integral."""

    def __init__(self, density: _Density) -> None:
        self.density = density

    def value(self, arguments: list[Floats]) -> Floats:
        anchors, values = arguments
        first = np.union1d(_FIRST_EDGES, anchors[np.abs(anchors) < _REACH])
        starts, widths, roots = first[:-1], np.diff(first), np.arange(first.size - 1)
        settled, cuts = np.zeros(roots.size), [_FIRST_EDGES]
        scale = np.minimum(np.exp(starts), 1), np.exp(starts)
        while sum(map(len, cuts)) < _MAX_PANELS:
            gauss, lobatto = self._integrals(starts, widths, values)
            totals = settled + np.bincount(roots, np.maximum(gauss, lobatto), settled.size)
            # What is this far below the rest, in sources seen and in flux, cannot matter.
            floor = 1e-30 * np.minimum(*((totals * each).max() / each for each in scale))
            with np.errstate(invalid="ignore"):
                rough = np.abs(gauss - lobatto) > (_TOLERANCE * totals + floor)[roots]
            rough &= widths > 1e-9
            settled += np.bincount(roots[~rough], gauss[~rough], settled.size)
            if not rough.any():
                return np.concatenate(cuts)
            widths, roots = np.repeat(widths[rough] / 4, 4), np.repeat(roots[rough], 4)
            quarters = np.arange(widths.size) % 4
            starts = np.repeat(starts[rough], 4) + widths * quarters
            cuts.append(starts[quarters > 0])
        raise InputError(
            f"the function of {self.density.function.name} is too rough to integrate: it has "
            "hundreds of kinks, or noise"
        )

    def _integrals(self, starts: Floats, widths: Floats, values: Floats) -> tuple[Floats, Floats]:
        # The ends lie just inside, so that a jump between two panels belongs to neither.
        inset = np.minimum(1e-12, widths / 100)[:, None]
        u = starts[:, None] + inset + (widths[:, None] - 2 * inset) * (_NODES + 1) / 2
        with np.errstate(all="ignore"):
            terms = np.exp(self.density.value([u.ravel(), values])).reshape(u.shape) * _WEIGHTS
            terms = np.nan_to_num(terms, posinf=1e250) * widths[:, None] / 2
        return terms[:, :ORDER].sum(axis=1), terms[:, ORDER:].sum(axis=1)

    def pull_back(self, which: int, arguments: list[Floats], seed: Floats) -> Floats:
        return np.zeros(arguments[which].size)
