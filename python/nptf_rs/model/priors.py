"""Priors. A number fixes a parameter, and a prior floats it."""

import abc
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..arguments.units import (
    ANGLE,
    DISTANCE,
    ENERGY,
    ENERGY_FLUX,
    FLUX,
    LUMINOSITY,
    factor_to,
    in_unit,
    unit_of,
)
from ..arguments.values import Floats, number
from ..errors import InputError
from . import graph
from .fields import Coefficients

# An unbounded prior is taken to end where this little probability is left.
_NEGLIGIBLE_TAIL = 1e-9
_REACH = 8.0
# Double precision has few quantiles that are closer to 1 than this.
_FINEST = 1e-14
_UNITS = (FLUX, ENERGY_FLUX, LUMINOSITY, DISTANCE, ENERGY, ANGLE)


class Prior(abc.ABC):
    is_log: ClassVar[bool] = False
    """Whether θ holds log10 of the value."""
    unit: ClassVar[str] = ""
    """That of its numbers, if they were given as quantities."""

    def _take_unit(self) -> str:
        for given in filter(None, map(unit_of, list(vars(self).values()))):
            vars(self)["unit"] = next((u for u in _UNITS if factor_to(given, u)), "")
        return self.unit

    @abc.abstractmethod
    def transform(self, unit: Any) -> Floats:
        """θ at the quantiles `unit`."""

    @abc.abstractmethod
    def log_density(self, theta: Any) -> Floats:
        """ln of the probability density of θ."""

    def from_normal(self, z: Any) -> tuple[Any, Any]:
        """θ from an unbounded z, and ln of the prior density of z over the standard normal one."""
        return graph.call(_Quantile(self), z), 0.0

    def reach(self, is_from_normal: bool) -> Floats:
        """The range of θ that `from_normal` resolves, or else `transform`."""
        return self.transform(np.array([_FINEST if is_from_normal else 1e-290, 1 - _FINEST]))

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of θ. An infinite tail is cut where 1e-9 of the prior is left."""
        ends = self.transform(np.array([0.0, 1.0]))
        cuts = self.transform(np.array([_NEGLIGIBLE_TAIL, 1 - _NEGLIGIBLE_TAIL]))
        low, high = np.where(np.isfinite(ends), ends, cuts)
        return float(low), float(high)


class _Quantile:
    """A prior's value at the quantile of a standard normal z.

    It is a monotone spline, since SciPy's own functions can cost more than the likelihood.
    """

    def __init__(self, prior: Prior) -> None:
        from scipy.interpolate import PchipInterpolator

        def exact(z: Floats) -> Floats:
            return np.asarray(prior.transform(graph.normal_cdf(z)), np.float64)

        nodes = np.linspace(-_REACH, _REACH, 2049)
        # Cells are halved where the density jumps, or has a gap.
        for _ in range(16):
            values = exact(nodes)
            nodes, values = nodes[np.isfinite(values)], values[np.isfinite(values)]
            self.curve, middles = PchipInterpolator(nodes, values), (nodes[1:] + nodes[:-1]) / 2
            errors = np.abs(self.curve(middles) - exact(middles))
            is_coarse = (errors > 1e-3 * np.diff(values)) & (np.abs(middles) < 5)
            if not 0 < is_coarse.sum() < 500:
                break
            nodes = np.union1d(nodes, middles[is_coarse])
        self.ends = self.curve.x[[0, -1]]

    def value(self, arguments: list[Floats]) -> Floats:
        return self.curve(np.clip(arguments[0], *self.ends))

    def pull_back(self, which: int, arguments: list[Floats], seed: Floats) -> Floats:
        return seed * np.nan_to_num(self.curve(arguments[0], 1, extrapolate=False))


@dataclass(frozen=True)
class FlatPrior(Prior):
    low: float
    high: float

    def __post_init__(self) -> None:
        # Checked by `Model`, which knows the parameter's name.
        unit = self._take_unit()
        for name in ("low", "high"):
            vars(self)[name] = number(getattr(self, name), f"a prior's {name} end", unit=unit)

    @property
    def bounds(self) -> tuple[float, float]:
        if self.is_log:
            return math.log10(self.low), math.log10(self.high)
        return self.low, self.high

    def transform(self, unit: Any) -> Floats:
        low, high = self.bounds
        return low + (high - low) * np.asarray(unit)

    def from_normal(self, z: Any) -> tuple[Any, Any]:
        low, high = self.bounds
        return low + (high - low) * graph.normal_cdf(z), 0.0

    def log_density(self, theta: Any) -> Floats:
        low, high = self.bounds
        return np.where((theta >= low) & (theta <= high), -math.log(high - low), -np.inf)


@dataclass(frozen=True)
class Uniform(FlatPrior):
    """Flat between `low` and `high`.

    Args:
        low, high: In the parameter's unit.
    """


@dataclass(frozen=True)
class LogUniform(FlatPrior):
    """Flat in the logarithm between the values `low` and `high`. θ holds log10 of the value.

    Args:
        low, high: Above zero, in the parameter's unit.
    """

    is_log: ClassVar[bool] = True


@dataclass(frozen=True)
class Normal(Prior):
    """A normal distribution, cut at `low` and `high` if they are given.

    Args:
        mean, sigma, low, high: In the parameter's unit.
    """

    mean: float
    sigma: float
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        unit = self._take_unit()
        for name in ("mean", "sigma", "low", "high"):
            value = in_unit(getattr(self, name), unit, f"a prior's {name}")
            is_open = name in ("low", "high") and value in (-math.inf, math.inf)
            vars(self)[name] = float(value) if is_open else number(value, f"a prior's {name}")

    def _distribution(self, method: str, argument: Any) -> Floats:
        from scipy.stats import truncnorm

        ends = (self.low - self.mean) / self.sigma, (self.high - self.mean) / self.sigma
        return getattr(truncnorm, method)(argument, *ends, self.mean, self.sigma)

    def transform(self, unit: Any) -> Floats:
        from scipy.special import ndtr, ndtri

        if not self.low < self.mean < self.high:
            return self._distribution("ppf", unit)
        # The general form is a hundred times slower, and a sampler calls this at every step.
        below, above = (
            ndtr((self.low - self.mean) / self.sigma),
            ndtr((self.mean - self.high) / self.sigma),
        )
        unit, inside = np.asarray(unit), 1 - below - above
        z = np.where(unit < 0.5, ndtri(below + unit * inside), -ndtri(above + (1 - unit) * inside))
        return np.clip(self.mean + self.sigma * z, self.low, self.high)

    def log_density(self, theta: Any) -> Floats:
        return self._distribution("logpdf", theta)

    @property
    def _is_hardly_cut(self) -> bool:
        return min(self.mean - self.low, self.high - self.mean) > 9 * self.sigma

    def from_normal(self, z: Any) -> tuple[Any, Any]:
        return (self.mean + self.sigma * z, 0.0) if self._is_hardly_cut else super().from_normal(z)

    def reach(self, is_from_normal: bool) -> Floats:
        is_exact = is_from_normal and self._is_hardly_cut
        return np.array([self.low, self.high]) if is_exact else super().reach(is_from_normal)


@dataclass(frozen=True, eq=False, repr=False)
class _SciPyPrior(Prior):
    distribution: Any

    def transform(self, unit: Any) -> Floats:
        return self.distribution.ppf(unit)

    def log_density(self, theta: Any) -> Floats:
        return self.distribution.logpdf(theta)

    def __repr__(self) -> str:
        # The quantiles identify the prior, whatever its arguments look like.
        name = getattr(getattr(self.distribution, "dist", None), "name", "distribution")
        quantiles = ", ".join(f"{q:.10g}" for q in self.transform([0.01, 0.16, 0.5, 0.84, 0.99]))
        return f"scipy.stats.{name}(quantiles at 1, 16, 50, 84, 99%: {quantiles})"


@dataclass(frozen=True)
class Beta(Prior):
    """The prior of one weight's share of what the earlier weights leave, under a `Dirichlet`."""

    a: float
    b: float

    def transform(self, unit: Any) -> Floats:
        from scipy.special import betaincinv

        return betaincinv(self.a, self.b, unit)

    def log_density(self, theta: Any) -> Floats:
        from scipy.special import betaln, xlog1py, xlogy

        inside = np.clip(theta, 0, 1)
        density = xlogy(self.a - 1, inside) + xlog1py(self.b - 1, -inside) - betaln(self.a, self.b)
        return np.where(theta == inside, density, -np.inf)

    def from_normal(self, z: Any) -> tuple[Any, Any]:
        """Through Kumaraswamy's distribution, which has the same ends and a simple inverse."""
        a, b = self.a, self.b
        odds = np.log(graph.normal_cdf(z)) - np.log(graph.normal_cdf(-z))
        log_power = np.log(-np.expm1(-np.logaddexp(0.0, odds) / b))
        excess = graph.log_exprel(log_power / a) - graph.log_exprel(log_power) - math.log(a)
        constant = math.lgamma(a + b) - math.lgamma(a + 1) - math.lgamma(b + 1)
        return np.exp(log_power / a), (b - 1) * excess + constant


@dataclass(frozen=True)
class Dirichlet:
    """The prior of a mixture's weights, with a density ∝ Π weight^(`concentration` - 1).

    With 1 every mixture is as likely as any other, and below 1 those near a single part are
    favoured.

    Args:
        concentration: One number, or one for each part: a list, or a mapping by name.
    """

    concentration: Any = 1.0

    def __post_init__(self) -> None:
        given = self.concentration

        def checked(value: Any) -> float:
            return number(value, "a Dirichlet prior's concentration", positive=True)

        if isinstance(given, Mapping):
            vars(self)["concentration"] = {name: checked(value) for name, value in given.items()}
        else:
            vars(self)["concentration"] = (
                tuple(map(checked, given)) if np.ndim(given) else checked(given)
            )

    def for_parts(self, parts: Sequence[str], name: str) -> list[float]:
        return one_for_each(self.concentration, parts, f"the concentrations of {name}")


def one_for_each(given: Any, names: Sequence[str], called: str) -> list[Any]:
    """From one value for all, a list, or a mapping by name."""
    if isinstance(given, Mapping):
        if set(given) != set(names):
            raise InputError(f"{called} are for {list(given)}, but must be for {list(names)}")
        return [given[name] for name in names]
    if not isinstance(given, list | tuple) and not (isinstance(given, np.ndarray) and given.ndim):
        return [given] * len(names)
    if len(given) != len(names):
        raise InputError(f"{called} must be {len(names)}, for {list(names)}, not {len(given)}")
    return list(given)


@dataclass(frozen=True)
class Shared:
    """One parameter called `name`, in every component and energy bin where it stands.

    Args:
        name: Its name in θ.
        prior: Its prior, in the unit of the parameters that it stands for.
    """

    name: str
    prior: Any

    def __post_init__(self) -> None:
        check_name(self.name, "a shared parameter")
        if not isinstance(self.prior, Dirichlet):
            vars(self)["prior"] = as_value(self.prior, self.name)
        if isinstance(self.prior, Shared):
            raise InputError(f"{self.name}: a shared parameter needs a number or a prior")


Value = float | Prior | Dirichlet | Shared


def check_name(name: object, kind: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"the name of {kind} must be text that is not empty, not {name!r}")


def plain_value(value: Any) -> Any:
    """The number or prior, whether or not it is shared."""
    return value.prior if isinstance(value, Shared) else value


def as_value(value: Any, name: str, *, is_weights: bool = False) -> Value:
    """What the user gave for the parameter `name`, checked."""
    if is_weights or isinstance(value, Coefficients):
        return value
    if isinstance(plain_value(value), Dirichlet):
        raise InputError(
            f"{name}: a Dirichlet prior is only for the weights of a Mixture or a FreeSpectrum"
        )
    if isinstance(value, FlatPrior | Normal):
        if value.low >= value.high:
            raise InputError(
                f"{name}: the prior {value} is reversed or empty: low must be below high"
            )
        if value.is_log and value.low <= 0:
            raise InputError(
                f"{name}: {value} needs positive ends: give the values, not their logarithms"
            )
        if isinstance(value, Normal) and value.sigma <= 0:
            raise InputError(f"{name}: {value} needs a positive sigma")
    if isinstance(value, Prior | Shared):
        return value
    if hasattr(value, "ppf") and hasattr(value, "logpdf"):
        try:
            median = value.ppf(0.5)
        except TypeError:
            median = math.nan
        if np.ndim(median) != 0 or not np.isfinite(median):
            raise InputError(
                f"{name}: a SciPy prior must be one frozen distribution with valid arguments"
            )
        return _SciPyPrior(value)
    try:
        return number(value, name)
    except InputError:
        raise InputError(
            f"{name} must be a finite number or a prior such as Uniform(0, 2), not {value!r}"
        ) from None


def as_weights(value: Any, parts: Sequence[str], name: str) -> Any:
    """A Dirichlet prior as it is, or a tuple of fixed numbers that sum to 1."""
    given = plain_value(value)
    if isinstance(given, Dirichlet):
        given.for_parts(parts, f"the prior of {name}")
        return value
    if given is not value or isinstance(given, Prior):
        raise InputError(f"the prior of {name} must be Dirichlet, not {given!r}")
    fixed = [number(weight, f"each of {name}") for weight in one_for_each(given, parts, name)]
    if min(fixed) < 0 or abs(sum(fixed) - 1) > 1e-6:
        raise InputError(f"{name} must sum to 1, with none negative, not {fixed}")
    return tuple(fixed)


def value_range(value: Any) -> tuple[float, float]:
    """The lowest and highest physical value of a checked parameter."""
    value = plain_value(value)
    if isinstance(value, Dirichlet):
        return 0.0, 1.0
    if isinstance(value, FlatPrior):
        return value.low, value.high
    return value.bounds if isinstance(value, Prior) else (value, value)
