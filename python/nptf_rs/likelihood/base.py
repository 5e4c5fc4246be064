"""What a likelihood of one map and a likelihood of several have in common."""

import copy
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._values import Floats, number, whole_number
from ..errors import InputError, check_choice
from ..model import PointSources, Prior, Shared
from ..model.components import Slot
from ..model.mapping import Placement, ThetaMapping, Totals
from ..model.norms import PhysicalNorm
from .energy_bin import EnergyBin
from .hardware import MAX_THREADS, default_threads

Theta = ArrayLike | Mapping[str, float]

# Results have columns of these names beside the parameters'.
_RESERVED_NAMES = ("weight", "log_likelihood", "log_evidence")


def qualified(bin_name: str, name: str) -> str:
    """A component's or parameter's name in the whole fit. A lone bin has no name."""
    return f"{bin_name}.{name}" if bin_name else name


class BaseLikelihood:
    def __init__(
        self, bins: dict[str, EnergyBin], shared: Collection[str], threads: int | None
    ) -> None:
        self._bins = bins
        self._placements = {
            (bin_name, name): _place(bins, bin_name, name, shared)
            for bin_name, energy_bin in bins.items()
            for name in energy_bin.model
        }
        self._mapping = ThetaMapping(list(self._placements.values()))
        self._spans = dict(zip(self._placements, self._mapping.spans, strict=True))
        self._bin_spans = {}
        for bin_name, energy_bin in bins.items():
            first, *_, last = [self._spans[bin_name, name] for name in energy_bin.model] * 2
            self._bin_spans[bin_name] = slice(first.start, last.stop)
        self._ndim = len(self._mapping.parameters)
        self._set_threads(threads)
        for name in set(self.parameter_names).intersection(_RESERVED_NAMES):
            raise InputError(f"a parameter cannot be called {name!r}: results use that name")

    def _set_threads(self, threads: int | None) -> None:
        self._chosen_threads = (
            None if threads is None else whole_number(threads, "threads", 1, MAX_THREADS)
        )
        self._threads = self._chosen_threads or default_threads()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._set_threads(self._chosen_threads)

    @property
    def ndim(self) -> int:
        return self._ndim

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The floated parameters, in the order of θ."""
        return tuple(parameter.name for parameter in self._mapping.parameters)

    @property
    def priors(self) -> dict[str, Prior]:
        return {parameter.name: parameter.prior for parameter in self._mapping.parameters}

    @property
    def threads(self) -> int:
        return self._threads

    def with_threads(self, threads: int | None) -> Self:
        """The same likelihood on another number of threads. The results are identical."""
        other = copy.copy(self)
        other._set_threads(threads)
        return other

    def __call__(self, theta: Theta) -> Any:
        """ln L: a float for a vector θ, and one value a row for a matrix.

        Wherever a θ is wanted, a mapping from names to physical values will also do.
        """
        values = self._mapping(self._checked(theta))
        total: Any = 0.0
        for name, energy_bin in self._bins.items():
            evaluate = (
                energy_bin.kernel.log_like if values.ndim == 1 else energy_bin.kernel.log_like_batch
            )
            total += evaluate(values[..., self._bin_spans[name]], self._threads)
        return total

    def value_and_gradient(self, theta: Theta) -> tuple[float, Floats]:
        """ln L and its derivative by each entry of θ. Where ln L is -inf, the gradient is zero."""
        theta = self._vector(theta)
        values = self._mapping(theta)
        total, gradient = 0.0, np.empty(self._mapping.width)
        for name, energy_bin in self._bins.items():
            span = self._bin_spans[name]
            value, gradient[span], _ = energy_bin.kernel.evaluate(
                values[span], self._threads, gradient=True
            )
            total += value
        if total == -np.inf:
            return total, np.zeros(self._ndim)
        return total, self._mapping.pull_back(theta, gradient)

    def prior_transform(self, unit: ArrayLike) -> Floats:
        """θ from a point of the unit cube, or from each row of a matrix."""
        return self._mapping.prior_transform(self._checked(unit))

    def log_prior(self, theta: Theta) -> Any:
        """ln of the prior density of θ, for samplers that want it."""
        theta = self._checked(theta)
        densities = (
            prior.log_density(theta[..., i]) for i, prior in enumerate(self.priors.values())
        )
        return sum(densities, np.zeros(theta.shape[:-1]))[()]

    def to_theta(self, values: Mapping[str, float]) -> Floats:
        """θ from the physical value of each floated parameter."""
        for name in values:
            check_choice("parameter", name, self.parameter_names)
        theta = np.empty(self._ndim)
        for i, (name, prior) in enumerate(self.priors.items()):
            if name not in values:
                raise InputError(f"the parameter {name} has no value")
            value = number(values[name], name, positive=prior.is_log)
            theta[i] = np.log10(value) if prior.is_log else value
        return theta

    def to_physical(self, theta: Theta) -> dict[str, Any]:
        """The physical value of each floated parameter."""
        values = self._mapping.physical(self._checked(theta))
        columns = values.tolist() if values.ndim == 1 else values.T
        return dict(zip(self.parameter_names, columns, strict=True))

    def _checked(self, theta: Any) -> Floats:
        try:
            # A copy is aligned, whatever view it comes from.
            array = np.array(theta, np.float64)
        except (TypeError, ValueError):
            if isinstance(theta, Mapping):
                return self.to_theta(theta)
            raise InputError(f"θ must be an array of numbers, not {theta!r}") from None
        if array.ndim == 0 and self._ndim == 1:
            return array.reshape(1)
        if array.ndim not in (1, 2) or array.shape[-1] != self._ndim:
            raise InputError(
                f"θ needs {self._ndim} values ({', '.join(self.parameter_names)}), or a row of "
                f"them for each point, but its shape is {array.shape}"
            )
        return array

    def _vector(self, theta: Theta) -> Floats:
        array = self._checked(theta)
        if array.ndim != 1:
            raise InputError(f"this takes one θ, not a matrix of shape {array.shape}")
        return array

    def _bin_values(self, theta: Theta) -> dict[str, Floats]:
        """The values that each bin's kernel takes."""
        values = self._mapping(self._vector(theta))
        return {name: values[span] for name, span in self._bin_spans.items()}


def _place(
    bins: dict[str, EnergyBin], bin_name: str, name: str, shared: Collection[str]
) -> Placement:
    own = bins[bin_name]
    component = own.model[name]

    def is_common(slot: Slot) -> bool:
        return isinstance(slot.value, Shared) or slot.name in shared

    def renamed(slot: Slot) -> Slot:
        if is_common(slot) or not bin_name:
            return slot
        label = (slot.label[0], f"{slot.label[1]}, {bin_name}")
        return dataclasses.replace(slot, name=qualified(bin_name, slot.name), label=label)

    slots = component._slots(name)
    exposure, reference = _pooled_exposures(bins.values())
    totals = Totals(1.0, 1.0, 1.0)
    if isinstance(component.norm, PhysicalNorm):
        holders = [other for other in bins.values() if name in other.model]
        totals = _pooled_totals(
            holders if is_common(slots["norm"]) else [own], name, exposure, reference
        )
        if totals.counts == 0:
            raise InputError(
                f"the template of {name} is zero in every unmasked "
                "pixel, so no total can normalise it"
            )
    factors = (1.0, 1.0)
    if isinstance(component, PointSources):
        factors = (reference / own.sky.reference_exposure, own.exposure / exposure)
    return Placement(
        component, {role: renamed(slot) for role, slot in slots.items()}, totals, exposure, *factors
    )


def _pooled_exposures(bins: Collection[EnergyBin]) -> tuple[float, float]:
    """The exposures at which breaks and norms are quoted, so that every bin has the same
    sources."""
    pairs = np.array([(one.exposure, one.sky.reference_exposure) for one in bins])
    if len(bins) == 1:
        return tuple(pairs[0].tolist())
    return tuple(np.average(pairs, axis=0, weights=[one.sky.n_pixels for one in bins]).tolist())


def _pooled_totals(bins: list[EnergyBin], name: str, exposure: float, reference: float) -> Totals:
    """Over every pixel that is unmasked in some bin, among those pixelised like the first."""
    covered, sums = np.zeros_like(bins[0].kept), np.zeros(3)
    for one in bins:
        if (one.sky.shape, one.sky.nest) == (bins[0].sky.shape, bins[0].sky.nest):
            part = np.array(dataclasses.astuple(one.totals(name, one.kept & ~covered)))
            if name in one.populations:
                stretch = one.exposure / exposure
                part *= reference / one.sky.reference_exposure * stretch ** np.array([2, 2, 1])
            sums += part
            covered |= one.kept
    return Totals(*sums.tolist())
