"""What a likelihood of one map and a likelihood of several have in common."""

import functools
from collections.abc import Collection, Mapping
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import Floats, whole_number
from ..errors import InputError
from ..model import Normal, Prior
from ..model.parameters import Theta, coefficient_names
from ..runtime.hardware import MAX_THREADS, default_threads
from .assembly import Assembly
from .fitted_map import FittedMap

Kind = TypeVar("Kind", bound="BaseLikelihood")
_BUILT = ("assembly", "origin", "space", "_fit")


def _thread_settings(threads: int | None) -> dict[str, Any]:
    chosen = None if threads is None else whole_number(threads, "threads", 1, MAX_THREADS)
    return {"chosen_threads": chosen, "_threads": chosen or default_threads()}


class BaseLikelihood:
    chosen_threads: int | None
    _threads: int
    _same_sources = False

    def __init__(
        self,
        maps: dict[str, FittedMap],
        shared: Collection[str],
        threads: int | None,
        same_sources: bool = False,
    ) -> None:
        state = {"maps": maps, "shared": shared, "chosen_threads": threads}
        self.__setstate__(state | {"_same_sources": same_sources})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _BUILT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.maps: dict[str, FittedMap] = state["maps"]
        self.shared: Collection[str] = state["shared"]
        vars(self).update(_thread_settings(state["chosen_threads"]))
        self.origin = self.assembly
        """That of this fit, or of the one with other counts that it was made from."""
        self.space, self._fit = self.assembly.space, self.assembly.fit
        self.field_sizes = {field.name: field.basis.size for field in self.space.fields}
        """Copies with other counts keep these, and so have the same θ."""

    @functools.cached_property
    def assembly(self) -> Assembly:
        leading, sizes = (vars(self).get(name) for name in ("leading", "field_sizes"))
        return Assembly(self.maps, self.shared, leading, self._same_sources, sizes)

    @property
    def ndim(self) -> int:
        """The length of θ."""
        return self.space.ndim

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The floated parameters, in the order of θ. Any fields' coefficients come last."""
        return (*self.space.coordinates.names, *coefficient_names(self.field_sizes))

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each entry of θ."""
        coefficients = [Normal(0, 1)] * (self.ndim - self.space.named)
        return dict(zip(self.parameter_names, self.space.priors + coefficients, strict=True))

    @property
    def threads(self) -> int:
        """The number of threads that a call uses."""
        return self._threads

    def with_threads(self, threads: int | None) -> Self:
        """The same likelihood on another number of threads. The results are identical."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **_thread_settings(threads))
        return other

    def without_smoothing(self) -> Self:
        """The same fit with `smooth_shapes=False`."""
        maps = {
            name: FittedMap(one.sky, one.model, one.psf, one.exposure_groups, False, one.layers)
            for name, one in self.maps.items()
        }
        return rebuilt(self, maps=maps, field_sizes=None)

    def __call__(self, theta: Theta) -> Any:
        """ln L: a float for a vector θ, and one value a row for a matrix.

        Wherever a θ is wanted, a mapping from names to physical values will also do.
        """
        array, fit = self.space.checked(theta), self._fit
        return (fit.value if array.ndim == 1 else fit.values)(array, self._threads)

    def value_and_gradient(self, theta: Theta) -> tuple[float, Floats]:
        """ln L and its derivative by each entry of θ. Where ln L is -inf, the gradient is zero."""
        return self._fit.value_and_gradient(self.space.vector(theta), self._threads)

    def prior_transform(self, unit: ArrayLike) -> Floats:
        """θ from a point of the unit cube, or from each row of a matrix.

        Args:
            unit: `ndim` numbers from 0 to 1, or a matrix of such rows.
        """
        return self.space.prior_transform(self.space.checked(unit))

    def log_prior(self, theta: Theta) -> Any:
        """ln of the prior density of θ, for samplers that want it."""
        theta = self.space.checked(theta)
        densities = (prior.log_density(theta[..., i]) for i, prior in enumerate(self.space.priors))
        squares = theta[..., self.space.named :] ** 2 + np.log(2 * np.pi)
        return sum(densities, 0.0 - squares.sum(axis=-1) / 2)[()]

    def to_theta(self, values: Mapping[str, float]) -> Floats:
        """θ from the physical value of each floated parameter. Any fields are flat.

        Args:
            values: By name, each in its prior's unit.
        """
        return self.space.completed(self.space.coordinates.to_theta(values))

    def to_physical(self, theta: Theta) -> dict[str, Any]:
        """The physical value of each floated parameter, with all the weights of each mixture."""
        array = self.space.checked(theta)
        values = self.space.coordinates.physical(list(array.T))
        return {name: float(v) for name, v in values.items()} if array.ndim == 1 else values


def with_maps(likelihood: Kind, maps: dict[str, FittedMap], **changes: Any) -> Kind:
    """For other counts. A simulated sky may need only calls, so its assembly can wait."""
    other, origin = object.__new__(type(likelihood)), likelihood.origin
    state = likelihood.__getstate__() | changes | {"maps": maps}
    if (kernels := origin.kernels_for(maps)) is None:
        other.__setstate__(state)
    else:
        fit = origin.fit.with_kernels(kernels)
        vars(other).update(state, origin=origin, space=likelihood.space, _fit=fit)
    return other


def recounted(likelihood: BaseLikelihood, counts: Mapping[str, Any]) -> BaseLikelihood:
    """To fit a simulation's counts of the unmasked pixels, without checks or warnings."""
    return with_maps(
        likelihood, {k: one.with_fitted_counts(counts[k]) for k, one in likelihood.maps.items()}
    )


def values_and_gradients(likelihood: Any, theta: Floats) -> tuple[Floats, Floats]:
    """Of ln L, at each row."""
    table = vars(likelihood)["_fit"].gradients(np.ascontiguousarray(theta), likelihood.threads)
    return table[:, -1], table[:, :-1]


def pixel_values(likelihood: BaseLikelihood, theta: Floats) -> Floats | None:
    """The terms of ln L, in the order of its origin's `term_pixels`, or `None` if it is -inf."""
    total, terms = vars(likelihood)["_fit"].value_and_pixels(theta, likelihood.threads)
    return terms if np.isfinite(total) else None


def check_same_pixels(one: BaseLikelihood, other: BaseLikelihood) -> None:
    if list(one.maps) != list(other.maps) or not all(
        np.array_equal(own.kept, other.maps[name].kept) for name, own in one.maps.items()
    ):
        raise InputError("the two likelihoods must have the same bins, pixels and masks")


def rebuilt(likelihood: Kind, **changes: Any) -> Kind:
    """The same fit with another θ: with other `field_sizes`, or with a `leading` weight, whose
    entry is then its value."""
    other = object.__new__(type(likelihood))
    other.__setstate__(likelihood.__getstate__() | changes)
    return other
