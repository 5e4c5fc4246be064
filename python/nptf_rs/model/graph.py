"""Formulas that Rust evaluates and differentiates.

A part of a model writes its formula once, with arithmetic, NumPy's elementwise functions and the
functions here. Given numbers, that gives numbers. Given a `Node`, which stands for a vector that
depends on θ, it records the steps, and `Function` hands them to the core. A number is a vector of
one entry.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from .. import _core
from ..arguments.values import Floats
from ..runtime.hardware import instruction_set

_serials = itertools.count()


def _operator(name: str, *, swapped: bool = False) -> Callable[["Node", Any], Any]:
    ufunc = getattr(np, name)
    return lambda own, other: ufunc(other, own) if swapped else ufunc(own, other)


class Node:
    """`Node()` is an input."""

    __slots__ = ("arguments", "data", "operation", "serial")

    def __init__(self, operation: str = "input", *arguments: Any, data: Any = None) -> None:
        self.operation, self.arguments, self.data = operation, arguments, data
        self.serial = next(_serials)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any) -> Any:
        name = ufunc.__name__
        if name == "negative":
            return -1.0 * self
        if name in ("add", "subtract", "multiply", "divide"):
            neutral = 0 if name in ("add", "subtract") else 1
            for own, other in [arguments, arguments[::-1]][: 1 + (name in ("add", "multiply"))]:
                if isinstance(other, float | int) and other == neutral:
                    return own
                if name == "multiply" and _is_spread(own, other):
                    return Node("take", *own.arguments, other, data=own.data)
        return Node(name, *arguments)

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", swapped=True)

    def __neg__(self) -> Any:
        return np.negative(self)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a value that depends on θ")


class Callback(Protocol):
    """A step that Python computes."""

    def value(self, arguments: list[Floats]) -> Floats: ...
    def pull_back(self, which: int, arguments: list[Floats], seed: Floats) -> Floats:
        """The gradient by one argument, from `seed`, the gradient by the value."""


class Function:
    """The steps that lead to `outputs`, in the core. All of them come from one input."""

    def __init__(self, outputs: Sequence[Any]) -> None:
        steps: list[tuple[str, Any, list[int]]] = []
        places: dict[int, int] = {}

        # Equal maps are kept once, as a call is bound by how many it reads.
        constants: dict[bytes, int] = {}

        def place(value: Any) -> int:
            if id(value) not in places:
                array = np.ascontiguousarray(value, np.float64).ravel()
                places[id(value)] = constants.setdefault(
                    hashlib.sha1(array.data).digest(), len(steps) + 1
                )
                if places[id(value)] > len(steps):
                    steps.append(("constant", array, []))
            return places[id(value)]

        # So are equal steps, such as those of two components with one shape.
        repeats: dict[Any, int] = {}
        for node in _steps_to(outputs):
            if node.operation == "input":
                places[id(node)] = 0
                continue
            arguments = list(map(place, node.arguments))
            if node.operation == "combine" and len(set(arguments)) < len(arguments):
                maps, rows = np.unique(arguments[1:], return_inverse=True)
                starts = [0, *np.cumsum(np.bincount(rows)).tolist()]
                sums = starts, np.argsort(rows).astype(np.uint32), np.ones(rows.size), rows.size
                steps.append(("matrix", sums, arguments[:1]))
                arguments = [len(steps), *maps.tolist()]
            key = node.operation, _identity(node.data), *arguments
            places[id(node)] = repeats.setdefault(key, len(steps) + 1)
            if places[id(node)] > len(steps):
                steps.append((node.operation, node.data, arguments))
        self.steps = list(map(place, outputs))
        self.graph = _core.Graph(steps, instruction_set())

    def __call__(self, vector: Floats) -> list[Floats]:
        return self.graph.values(vector, self.steps)

    def table(self, rows: Floats, threads: int = 1) -> Floats:
        """The outputs, end to end, for each row."""
        return self.graph.table(rows, self.steps, threads)


def _steps_to(outputs: Sequence[Any]) -> list[Node]:
    """Each after its arguments."""
    nodes: dict[int, Node] = {}
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if isinstance(node, Node) and node.serial not in nodes:
            nodes[node.serial] = node
            waiting += node.arguments
    return [node for _, node in sorted(nodes.items())]


def _identity(data: Any) -> Any:
    if isinstance(data, tuple | list):
        return tuple(map(_identity, data))
    return data.tobytes() if isinstance(data, np.ndarray) else data


def substitute(
    outputs: Sequence[Any], replacement: Any, others: Sequence[tuple[Node, Any]] = ()
) -> list[Any]:
    """The same formulas, of `replacement` in place of their input. In each pair of `others`, the
    second stands in for the first."""
    copies: dict[int, Any] = {id(old): new for old, new in others}
    for node in (node for node in _steps_to(outputs) if id(node) not in copies):
        arguments = (copies.get(id(each), each) for each in node.arguments)
        is_input = node.operation == "input"
        copies[id(node)] = (
            replacement if is_input else Node(node.operation, *arguments, data=node.data)
        )
    return [copies.get(id(each), each) for each in outputs]


def sections_of(outputs: Sequence[Any], vector: Node) -> list[Node]:
    """The steps that take a part of `vector`. The `data` of each is its start and its stop."""
    steps = _steps_to(outputs)
    return [node for node in steps if node.operation == "slice" and node.arguments[0] is vector]


def for_each_row(formula: Callable[[list[Node]], Any], rows: Floats, threads: int = 1) -> Floats:
    """`formula` of the entries of each row."""
    return Function([formula(entries(Node(), rows.shape[1]))]).table(rows, threads)


def is_free(*values: Any) -> bool:
    """Whether any of them depends on θ."""
    return any(isinstance(value, Node) for value in values)


def _apply(operation: str, *arguments: Any, data: Any = None) -> Any:
    node = Node(operation, *arguments, data=data)
    if len(arguments) == 1 and data is None and not is_free(*arguments):
        return _of_input(operation, instruction_set())(np.array(arguments[0], float).ravel())[0]
    return node if is_free(*arguments) else Function([node])(np.empty(0))[0]


@functools.cache
def _of_input(operation: str, instructions: str) -> Function:
    return Function([Node(operation, Node())])


def _keeping_shape(operation: str, *arguments: Any) -> Any:
    result = _apply(operation, *arguments)
    return result if is_free(result) else result.reshape(np.broadcast(*arguments).shape)[()]


def positive(x: Any) -> Any:
    """x if it is positive and finite. If not, NaN, which makes ln L = -inf."""
    return _keeping_shape("positive", x)


def not_negative(x: Any) -> Any:
    return _keeping_shape("not_negative", x)


def infinite_unless(x: Any, margin: Any) -> Any:
    """x where `margin` ≥ 0."""
    return _keeping_shape("infinite_unless", x, margin)


def clip(x: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def normal_cdf(x: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(x)


def log_exprel(x: Any) -> Any:
    """ln((e^x - 1) / x), also at and near zero."""
    return _keeping_shape("log_exprel", x)


def exponential_integral(rate: Any, start: Any, width: Any, offset: Any = 0.0) -> Any:
    """∫ exp(`offset` + `rate` u) du over `width` from `start`, without a pole at a rate of zero."""
    return width * np.exp(offset + rate * start + log_exprel(rate * width))


def stack(values: Sequence[Any]) -> Any:
    """Numbers and vectors, end to end."""
    if is_free(*values):
        return Node("stack", *values)
    return np.concatenate([np.empty(0), *map(np.ravel, values)])


def section(x: Any, start: int, stop: int) -> Any:
    return Node("slice", x, data=(start, stop)) if is_free(x) else x[start:stop]


def take(x: Any, places: np.ndarray) -> Any:
    return Node("take", x, data=places.astype(np.uint32)) if is_free(x) else x[places]


def entries(x: Any, count: int) -> list[Any]:
    return [section(x, i, i + 1) for i in range(count)] if is_free(x) else list(x[:count])


def _is_spread(x: Any, factors: Any) -> bool:
    """Whether x repeats all of a shorter vector, and `factors` are fixed numbers for its entries.

    Working on that vector saves a pass over a map.
    """
    return (
        is_free(x)
        and (x.operation, len(x.arguments)) == ("take", 1)
        and isinstance(factors, np.ndarray)
        and factors.shape == x.data.shape
        and bool(np.bincount(x.data).all())
    )


def size(x: Any) -> Any:
    return Node("size", x) if is_free(x) else float(np.size(x))


def total(x: Any) -> Any:
    if is_free(x) and x.operation == "take" and _is_spread(x, ones := np.ones(x.data.size)):
        return dot(x, ones)
    return Node("sum", x) if is_free(x) else float(np.sum(x))


def dot(x: Any, y: Any) -> Any:
    if not is_free(x, y):
        return float(np.sum(x * y))
    if _is_spread(x, y):
        return Node("dot", *x.arguments, np.bincount(x.data, y))
    return total(x) if not is_free(y) and np.all(y == 1) else Node("dot", x, y)


def combine(weights: Any, maps: Sequence[Any]) -> Any:
    """Σ weight × map, for a vector of weights."""
    return _apply("combine", weights, *maps)


def matrix_product(matrix: Any, x: Any) -> Any:
    """For a fixed matrix, dense or sparse."""
    if not is_free(x):
        return matrix @ x
    if isinstance(matrix, np.ndarray):
        return Node("rows", matrix, x)
    rows = matrix.tocsr()
    data = rows.indptr.tolist(), rows.indices.astype(np.uint32), rows.data, rows.shape[1]
    return Node("matrix", x, data=data)


def single_precision_product(matrix: np.ndarray, x: Any) -> Any:
    """For a large dense matrix of float32. The arithmetic is in double precision."""
    # Long rows are faster, so a tall matrix is kept by its columns.
    is_transposed = matrix.shape[0] > matrix.shape[1]
    rows = np.ascontiguousarray(matrix.T if is_transposed else matrix)
    return _apply("dense", x, data=(rows.ravel(), rows.shape[1], is_transposed))


def innovations(neighbours: np.ndarray, weights: Any, x: Any) -> Any:
    """Each entry, less the weighted sum of the earlier ones in its row of `neighbours`."""
    return _apply("innovations", weights, x, data=(neighbours.ravel(), neighbours.shape[1]))


def autoregression(neighbours: np.ndarray, weights: Any, x: Any) -> Any:
    """The inverse of `innovations`."""
    return _apply("autoregression", weights, x, data=(neighbours.ravel(), neighbours.shape[1]))


def chebyshev(x: Any, count: int) -> Any:
    """T_0(x), T_1(x), ... They are NaN outside [-1, 1]."""
    return _apply("chebyshev", x, data=count)


def gauss_panels(edges: Any, order: int) -> tuple[Any, Any]:
    """The nodes and weights of a Gauss-Legendre rule between each two of `edges`, in any order."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    edges = _apply("distinct", edges)
    return (
        _apply("panels", edges, data=[(1.0, (node + 1) / 2) for node in nodes]),
        _apply("panels", edges, data=[(0.0, weight / 2) for weight in weights]),
    )


def deposit(places: Any, weights: Any, nodes: int) -> Any:
    """On the nodes 0, 1, ...: a weight goes to the two around its place, or to an end."""
    return _apply("deposit", places, weights, data=nodes)


def locate(x: Any, knots: Floats) -> Any:
    """The place of each entry among rising `knots`, which are 0, 1, ... It is linear between."""
    return _apply("locate", x, data=knots.tolist())


def convolve(x: Any, y: Any) -> Any:
    return _apply("convolve", x, y)


def call(function: Callback, *arguments: Any) -> Any:
    if is_free(*arguments):
        return Node("call", *arguments, data=function)
    return function.value([np.ravel(argument).astype(np.float64) for argument in arguments])
