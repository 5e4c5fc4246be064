"""What a likelihood of one map and a likelihood of several have in common."""

from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._values import Floats, whole_number
from ..hardware import MAX_THREADS, default_threads
from ..model import Prior
from ..model.parameters import Theta
from .assembly import Assembly
from .fitted_map import FittedMap


def _thread_settings(threads: int | None) -> dict[str, Any]:
    chosen = None if threads is None else whole_number(threads, "threads", 1, MAX_THREADS)
    return {"chosen_threads": chosen, "_threads": chosen or default_threads()}


class BaseLikelihood:
    chosen_threads: int | None
    _threads: int

    def __init__(
        self, maps: dict[str, FittedMap], shared: Collection[str], threads: int | None
    ) -> None:
        self.__setstate__({"maps": maps, "shared": shared, "chosen_threads": threads})

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("assembly", "space")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.maps: dict[str, FittedMap] = state["maps"]
        self.shared: Collection[str] = state["shared"]
        vars(self).update(_thread_settings(state["chosen_threads"]))
        self.assembly = Assembly(self.maps, self.shared, state.get("leading"))
        self.space = self.assembly.space

    @property
    def ndim(self) -> int:
        return self.space.ndim

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The floated parameters, in the order of θ."""
        return self.space.coordinates.names

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each entry of θ."""
        return dict(zip(self.parameter_names, self.space.priors, strict=True))

    @property
    def threads(self) -> int:
        return self._threads

    def with_threads(self, threads: int | None) -> Self:
        """The same likelihood on another number of threads. The results are identical."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **_thread_settings(threads))
        return other

    def __call__(self, theta: Theta) -> Any:
        """ln L: a float for a vector θ, and one value a row for a matrix.

        Wherever a θ is wanted, a mapping from names to physical values will also do.
        """
        array, fit = self.space.checked(theta), self.assembly.fit
        return (fit.value if array.ndim == 1 else fit.values)(array, self._threads)

    def value_and_gradient(self, theta: Theta) -> tuple[float, Floats]:
        """ln L and its derivative by each entry of θ. Where ln L is -inf, the gradient is zero."""
        return self.assembly.fit.value_and_gradient(self.space.vector(theta), self._threads)

    def prior_transform(self, unit: ArrayLike) -> Floats:
        """θ from a point of the unit cube, or from each row of a matrix."""
        return self.space.prior_transform(self.space.checked(unit))

    def log_prior(self, theta: Theta) -> Any:
        """ln of the prior density of θ, for samplers that want it."""
        theta = self.space.checked(theta)
        densities = (prior.log_density(theta[..., i]) for i, prior in enumerate(self.space.priors))
        return sum(densities, np.zeros(theta.shape[:-1]))[()]

    def to_theta(self, values: Mapping[str, float]) -> Floats:
        """θ from the physical value of each floated parameter."""
        return self.space.coordinates.to_theta(values)

    def to_physical(self, theta: Theta) -> dict[str, Any]:
        """The physical value of each floated parameter, with all the weights of each mixture."""
        array = self.space.checked(theta)
        values = self.space.coordinates.physical(list(array.T))
        return {name: float(v) for name, v in values.items()} if array.ndim == 1 else values


def with_leading_weight(likelihood: BaseLikelihood, name: str) -> BaseLikelihood:
    """The same fit, with a θ in which the entry of one weight is its value."""
    other = object.__new__(type(likelihood))
    other.__setstate__(likelihood.__getstate__() | {"leading": name})
    return other
