"""NPTFit's descriptions of models, and the native components that they stand for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.messages import check_choice
from ..arguments.values import Floats, number, whole_number
from ..errors import InputError
from ..model import LogUniform, Normal, PointSources, Prior, Uniform
from ..model.priors import as_value

_GAUSS_REACH = 10


@dataclass(frozen=True)
class Entry:
    """One parameter: its label, and its prior or its linear fixed value."""

    label: str
    value: Prior | float

    @property
    def is_floated(self) -> bool:
        return isinstance(self.value, Prior)

    @property
    def is_log(self) -> bool:
        return isinstance(self.value, LogUniform)

    def scaled(self, factor: float) -> "Entry":
        if isinstance(self.value, Uniform | LogUniform):
            return Entry(
                self.label, type(self.value)(self.value.low * factor, self.value.high * factor)
            )
        return Entry(self.label, factor * self.value)  # type: ignore[operator]


def _prior(prior_range: Any, is_log: Any, name: str) -> Prior:
    if np.shape(prior_range) != (2,):
        raise InputError(
            f"{name} floats, so it needs a prior range [min, max], not {prior_range!r}"
        )
    low, high = (number(end, f"the prior range of {name}") for end in prior_range)
    if is_log and not -300 < low < high < 300:
        raise InputError(f"{name}: the range {prior_range} of log10 is reversed, empty or too wide")
    prior = LogUniform(10.0**low, 10.0**high) if is_log else Uniform(low, high)
    as_value(prior, name)
    return prior


def poissonian_entry(
    name: str, tag: str, prior_range: Any, is_log: bool, fixed: Any, gauss: Any
) -> Entry:
    """`fixed` is the norm or `None`, and `gauss` is (mean, sigma) or `None`."""
    if gauss is not None and is_log:
        raise InputError(f"{name} cannot have both a Gaussian and a log prior")
    if fixed is not None:
        norm = number(fixed, f"the fixed_norm of {name}")
        return Entry(tag, 10.0**norm if is_log else norm)
    if gauss is None:
        return Entry(tag, _prior(prior_range, is_log, name))
    mean, sigma = (
        number(gauss[0], f"gmu of {name}"),
        number(gauss[1], f"gsig of {name}", positive=True),
    )
    return Entry(tag, Normal(mean, sigma, mean - _GAUSS_REACH * sigma, mean + _GAUSS_REACH * sigma))


@dataclass(frozen=True)
class Population:
    entries: list[Entry]
    is_relative: bool
    is_in_flux: bool

    @classmethod
    def of(
        cls,
        name: str,
        tags: Any,
        ranges: Any,
        log_prior: Any,
        dnds_model: str,
        fixed_params: Any,
        units: str,
    ) -> "Population":
        check_choice("dnds_model", dnds_model, ["specify_breaks", "specify_relative_breaks"])
        check_choice("units", units, ["counts", "flux"])
        if isinstance(tags, str) or len(tags) < 4 or len(tags) % 2:
            raise InputError(
                f"{name} needs a model_tag for each of A, n_1, ..., n_k+1, S_1, ..., S_k"
            )
        pairs = [] if fixed_params is None else list(fixed_params)
        if any(np.shape(pair) != (2,) for pair in pairs):
            raise InputError(f"the fixed_params of {name} must be pairs [index, value]")
        fixed = {
            whole_number(
                place, f"an index in the fixed_params of {name}", 0, len(tags) - 1
            ): number(value, f"a fixed value of {name}")
            for place, value in pairs
        }
        if len(fixed) < len(pairs):
            raise InputError(f"the fixed_params of {name} fix one parameter twice")
        floated = [place for place in range(len(tags)) if place not in fixed]
        ranges = [] if ranges is False or ranges is None else list(ranges)
        logs = [log_prior] * len(floated) if np.ndim(log_prior) == 0 else list(log_prior)
        # NPTFit reads only as many flags as there are floated parameters.
        if len(ranges) != len(floated) or len(logs) < len(floated):
            raise InputError(
                f"{name} has {len(floated)} floated parameters, but {len(ranges)} prior ranges "
                f"and {len(logs)} log_prior flags"
            )
        priors = {
            place: _prior(ends, is_log, f"{tags[place]} of {name}")
            for place, ends, is_log in zip(floated, ranges, logs, strict=False)
        }
        entries = [
            Entry(tag, fixed[place] if place in fixed else priors[place])
            for place, tag in enumerate(tags)
        ]
        return cls(entries, dnds_model == "specify_relative_breaks", units == "flux")

    def in_counts(self, exposure: float) -> "Population":
        if not self.is_in_flux:
            return self
        first = len(self.entries) // 2 + 1
        fluxes = range(first, first + 1 if self.is_relative else len(self.entries))
        entries = [
            entry.scaled(exposure) if place in fluxes else entry
            for place, entry in enumerate(self.entries)
        ]
        return Population(entries, self.is_relative, False)

    def component(self, shape: Floats) -> PointSources:
        values, first = [entry.value for entry in self.entries], len(self.entries) // 2 + 1
        return PointSources(
            shape, values[0], values[1:first], values[first:], relative_breaks=self.is_relative
        )
