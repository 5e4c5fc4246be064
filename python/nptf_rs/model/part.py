"""The contract of a shape, a law, a norm and a spectrum.

A part lists its parameters in `slots`, and has one formula that gives its value for theirs. That
formula is written with `graph`, which pulls a gradient back through it.
"""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..arguments.units import ANGLE, DISTANCE, ENERGY, ENERGY_FLUX, FLUX, LUMINOSITY, in_unit, is_in
from ..errors import InputError
from .fields import Coefficients
from .priors import Dirichlet, Prior, Shared, plain_value, value_range

FLUX_UNIT, ENERGY_FLUX_UNIT, LUMINOSITY_UNIT = "photons / cm² / s", "erg / cm² / s", "erg / s"
ASTROPY_UNITS = {
    FLUX_UNIT: FLUX,
    ENERGY_FLUX_UNIT: ENERGY_FLUX,
    LUMINOSITY_UNIT: LUMINOSITY,
    **{unit: unit for unit in (DISTANCE, ENERGY, ANGLE)},
}
FLOATED = "floated"

Values = Mapping[str, Any]
"""Each slot's value by its name in the part: a number, or a `graph.Node` if it depends on θ."""


@dataclass(frozen=True)
class Slot:
    """A parameter of a part: fixed, floated or shared. A flux may be given in erg, and stays so."""

    name: str
    value: Any
    symbol: str
    """In mathtext."""
    unit: str = ""
    text: str = ""
    """Plain words that say whose it is."""
    members: tuple[str, ...] = ()
    """If it is a set of weights that sum to 1, their names."""

    def __post_init__(self) -> None:
        given = plain_value(self.value)
        is_energy = is_in(given, ENERGY_FLUX) or str(getattr(given, "unit", "")) == ENERGY_FLUX
        if self.unit == FLUX_UNIT and is_energy:
            vars(self)["unit"] = ENERGY_FLUX_UNIT
        wanted = ASTROPY_UNITS.get(self.unit, "")
        vars(self)["value"] = in_unit(self.value, wanted, self.name)
        if (own := getattr(plain_value(self.value), "unit", "")) not in ("", wanted):
            raise InputError(
                f"the prior of {self.name} is in {own}, not in {wanted or 'plain numbers'}"
            )

    @property
    def range(self) -> tuple[float, float]:
        return value_range(self.value)

    @property
    def is_floated(self) -> bool:
        return isinstance(plain_value(self.value), Prior | Dirichlet | Coefficients)

    def inside(self, name: str, text: str | None = None) -> "Slot":
        """As the owner of its part calls it."""
        words = f"{name if text is None else text} {self.text}".strip()
        if isinstance(self.value, Shared):
            words = self.text
        return dataclasses.replace(self, name=f"{name}.{self.name}", text=words)


class Part:
    """Parts are frozen dataclasses. A field holds a parameter, an option, a map or another part."""

    kind: ClassVar[str] = ""
    """Its name in TOML files and run folders."""
    is_opaque: ClassVar[bool] = False
    """Whether it holds a function of the user's, which cannot be stored or reasoned about."""

    def slots(self) -> Iterable[Slot]:
        return ()

    def definition(self) -> dict[str, Any]:
        """What it adds to the stored definition of its component, beside its slots."""
        return {}

    def arguments(self) -> dict[str, Any]:
        if not dataclasses.is_dataclass(self):
            return {}
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def family(self) -> Iterator["Part"]:
        """This part and all that it holds."""
        yield self
        for value in self.arguments().values():
            for item in value.values() if isinstance(value, Mapping) else [value]:
                if isinstance(item, Part):
                    yield from item.family()

    def describe(self) -> dict[str, Any]:
        """Its kind and arguments, as JSON can hold them."""
        return {"kind": self.kind or type(self).__name__, **_described(self.arguments())}

    def __repr__(self) -> str:
        shown = (f"{name}={show(value)}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({', '.join(shown)})"


def show(value: Any) -> str:
    """A `repr` that does not print a whole map."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {show(item)}" for key, item in value.items()) + "}"
    return "<map>" if isinstance(value, np.ndarray) and value.ndim else repr(value)


def _described(value: Any) -> Any:
    if isinstance(value, Part):
        return value.describe()
    if isinstance(value, Mapping):
        return {key: _described(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)
    if value is None or isinstance(value, str | bool):
        return value
    if hasattr(value, "__array__"):
        return "map" if np.ndim(value) else FLOATED
    return "function" if callable(value) and not hasattr(value, "ppf") else FLOATED


def values_inside(values: Values, name: str, part: Part) -> dict[str, Any]:
    """The values of a part that its owner calls `name`."""
    return {slot.name: values[f"{name}.{slot.name}"] for slot in part.slots()}


def symbol_for(name: str) -> str:
    """Mathtext for a name that the user chose."""
    return r"\mathrm{" + (r"\ ".join(re.findall("[A-Za-z0-9]+", name)) or "p") + "}"


def listed(values: Any, name: str) -> tuple[Any, ...]:
    try:
        return tuple(values)
    except TypeError:
        raise InputError(f"{name} must be a list, not {values!r}") from None
