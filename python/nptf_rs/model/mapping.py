"""The one mapping from θ to the values that the kernel takes.

Those are, for each energy bin, the smooth norms and then each population's amplitude, indices and
breaks in counts. Columns for the fractions and spectra that go into them follow the last bin.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._values import Floats
from ..errors import InputError
from . import power_law
from .components import Component, PointSources, PowerLawSpectrum, Slot
from .norms import ExpectedCounts, PhysicalNorm, SharedFlux, SourcesAbove, TotalFlux
from .priors import Prior, Shared, _Flat

# So small that the derivative from a complex step is exact to rounding.
_COMPLEX_STEP = 1e-40


@dataclass(frozen=True)
class Totals:
    """A component's template summed over a region: the factors on its norm that give its totals.

    For a population, `counts` and `flux` also take ∫ S B dS, and `number` takes ∫ B dS.
    """

    counts: float
    flux: float
    number: float


@dataclass(frozen=True)
class Placement:
    """A component in one energy bin."""

    component: Component
    slots: dict[str, Slot]
    """Under the names that they have in the whole fit."""
    totals: Totals
    exposure: float
    """The exposure at which breaks are quoted in counts."""
    amplitude_factor: float = 1.0
    break_factor: float = 1.0
    """From the fit's reference exposures to this bin's own."""


@dataclass(frozen=True)
class Parameter:
    name: str
    prior: Prior
    label: tuple[str, str]
    unit: str


class ThetaMapping:
    def __init__(self, placements: Sequence[Placement]) -> None:
        self.parameters = _floated_parameters(placements)
        columns = [slot for place in placements for slot in _law(place)]
        self.width = len(columns)
        self.spans: list[slice] = []
        """Each placement's columns."""
        self._steps: list[Callable[[Any], None]] = []
        scales: list[float] = []
        for place in placements:
            span = slice(len(scales), len(scales) + len(_law(place)))
            self.spans.append(span)
            scales += _column_scales(place)
            extras: dict[str, int] = {}
            for role in ("source_fraction", "spectrum"):
                if role in place.slots:
                    extras[role] = len(columns)
                    columns.append(place.slots[role])
            step = _Derivation(place, span, extras)
            if step.is_needed():
                self._steps.append(step)

        position = {parameter.name: i for i, parameter in enumerate(self.parameters)}
        self._is_log = np.array(
            [parameter.prior.is_log for parameter in self.parameters], dtype=bool
        )
        scales += [1.0] * (len(columns) - self.width)
        gathered = [
            (position[slot.name], _plain(slot).is_log, scale)
            if slot.name in position
            else (None, False, scale * _plain(slot))
            for slot, scale in zip(columns, scales, strict=True)
        ]
        self._gather = _core.Gather(gathered)
        # The gathered values' derivatives by θ: constants, and factors on the values themselves.
        self._slopes, self._growth = np.zeros((2, len(self.parameters), len(columns)))
        for column, (source, is_log, scale) in enumerate(gathered):
            if source is not None:
                (self._growth if is_log else self._slopes)[source, column] = (
                    np.log(10) if is_log else scale
                )

        bounds = np.array([parameter.prior.bounds for parameter in self.parameters]).reshape(-1, 2)
        self._low, self._range = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
        self._curved = [
            (i, p.prior) for i, p in enumerate(self.parameters) if not isinstance(p.prior, _Flat)
        ]

    def __call__(self, theta: Floats) -> Floats:
        """For a vector or a matrix. A θ that has no meaning gives NaN, and so ln L = -inf."""
        values = self._gather(theta)
        return self._derive(values) if self._steps else values

    def _derive(self, values: Any) -> Any:
        with np.errstate(all="ignore"):
            for step in self._steps:
                step(values)
        return values

    def pull_back(self, theta: Floats, gradient: Floats) -> Floats:
        """The gradient by θ, from that by the kernel's values."""
        if not gradient.any():
            return np.zeros(theta.size)
        values = self._gather(theta)
        jacobian = self._slopes + self._growth * values
        if self._steps:
            jacobian = self._derive(values + 1j * _COMPLEX_STEP * jacobian).imag / _COMPLEX_STEP
        # An infinite slope must not spread to the parameters that do not touch it.
        terms = np.zeros((theta.size, self.width))
        jacobian = jacobian[:, : self.width]
        return np.multiply(jacobian, gradient, out=terms, where=jacobian != 0).sum(axis=1)

    def prior_transform(self, unit: Floats) -> Floats:
        theta = self._low + self._range * unit
        for column, prior in self._curved:
            theta[..., column] = prior.transform(unit[..., column])
        return theta

    def physical(self, theta: Floats) -> Floats:
        return np.power(10.0, theta, out=np.array(theta, dtype=np.float64), where=self._is_log)


def _plain(slot: Slot) -> Any:
    return slot.value.prior if isinstance(slot.value, Shared) else slot.value


def _law(place: Placement) -> list[Slot]:
    return [
        slot for role, slot in place.slots.items() if role not in ("source_fraction", "spectrum")
    ]


def _floated_parameters(placements: Sequence[Placement]) -> tuple[Parameter, ...]:
    first: dict[str, Slot] = {}
    for slot in (slot for place in placements for slot in place.slots.values()):
        earlier = first.setdefault(slot.name, slot)
        if repr(_plain(earlier)) != repr(_plain(slot)):
            raise InputError(
                f"{slot.name} is one parameter, but it is given both "
                f"{_plain(earlier)} and {_plain(slot)}"
            )
    floated = (slot for slot in first.values() if isinstance(_plain(slot), Prior))
    return tuple(Parameter(slot.name, _plain(slot), slot.label, slot.unit) for slot in floated)


def _column_scales(place: Placement) -> list[float]:
    """The factors that turn breaks in flux into counts."""
    component = place.component
    if not isinstance(component, PointSources):
        return [1.0]
    first = place.exposure if component.break_units == "flux" else 1.0
    later = [1.0 if component.relative_breaks else first] * (len(component.breaks) - 1)
    return [1.0] * (1 + len(component.indices)) + [first, *later]


@dataclass(frozen=True)
class _Derivation:
    """What a component's columns need beyond being copied from θ."""

    place: Placement
    span: slice
    extras: dict[str, int]

    def is_needed(self) -> bool:
        component, place = self.place.component, self.place
        return (
            bool(self.extras)
            or isinstance(component.norm, PhysicalNorm)
            or getattr(component, "relative_breaks", False)
            or (place.amplitude_factor, place.break_factor) != (1.0, 1.0)
        )

    def __call__(self, values: Any) -> None:
        component = self.place.component
        norm, indices, breaks = power_law.split_law(values[..., self.span])
        if getattr(component, "relative_breaks", False):
            breaks[...] = np.cumprod(breaks, axis=-1)
        norm *= self._share(values) / self._total_at_unit_norm(indices, breaks)
        brightening = self._spectral_factor(values)
        if isinstance(component, PointSources):
            # The same sources, each brighter: dN/dS spreads out as the breaks move.
            norm *= self.place.amplitude_factor / brightening
            breaks *= np.expand_dims(self.place.break_factor * brightening, -1)
        else:
            norm *= brightening

    def _share(self, values: Any) -> Any:
        if "source_fraction" not in self.extras:
            return 1.0
        fraction = values[..., self.extras["source_fraction"]]
        share = fraction if isinstance(self.place.component, PointSources) else 1 - fraction
        return np.where(share.real < 0, np.nan, share)

    def _total_at_unit_norm(self, indices: Any, breaks: Any) -> Any:
        norm, totals = self.place.component.norm, self.place.totals
        if isinstance(norm, SourcesAbove):
            return totals.number * power_law.integral(
                indices, breaks, 0, norm.flux * self.place.exposure
            )
        if not isinstance(norm, TotalFlux | ExpectedCounts | SharedFlux):
            return 1.0
        total = totals.counts if isinstance(norm, ExpectedCounts) else totals.flux
        if breaks.shape[-1] == 0:
            return total
        photons = power_law.integral(indices, breaks, 1)
        return total * np.where(np.isinf(photons), np.nan, photons)

    def _spectral_factor(self, values: Any) -> Any:
        spectrum = self.place.component.spectrum
        if spectrum is None:
            return 1.0
        value = values[..., self.extras["spectrum"]]
        if not isinstance(spectrum, PowerLawSpectrum):
            return value
        ends = np.log([spectrum.band, spectrum.reference]) - np.log(spectrum.reference[0])
        fluxes = power_law.exponential_integral(np.expand_dims(1 - value, -1), *ends.T)
        return fluxes[..., 0] / fluxes[..., 1]
