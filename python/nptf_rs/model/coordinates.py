"""How the entries of θ stand for physical values. A run folder keeps all that this needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.messages import check_choice
from ..arguments.values import Floats, number
from ..errors import InputError

# Weights that were rounded for print still sum to 1 within this.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Coordinates:
    """An entry is its parameter's value, or log10 of it. Of n weights that sum to 1, the first
    n - 1 have an entry each: its share of what the earlier ones leave."""

    names: tuple[str, ...]
    is_log: tuple[bool, ...]
    mixtures: tuple[tuple[str, ...], ...] = ()
    """The names of each set of weights."""

    @property
    def physical_names(self) -> tuple[str, ...]:
        last_after = {weights[-2]: weights[-1:] for weights in self.mixtures}
        return tuple(each for name in self.names for each in (name, *last_after.get(name, ())))

    def physical(self, entries: Sequence[Any]) -> dict[str, Any]:
        """Each of `entries` may be a number, a column of numbers or a `graph.Node`. Those of
        fields, which come last, are left out."""
        values = {
            name: 10.0**entry if is_log else entry
            for name, is_log, entry in zip(
                self.names, self.is_log, entries[: len(self.names)], strict=True
            )
        }
        for *weights, last in self.mixtures:
            left = 1.0
            for name in weights:
                values[name], left = left * values[name], left * (1 - values[name])
            values[last] = left
        return {name: values[name] for name in self.physical_names}

    def to_theta(self, values: Mapping[str, Any]) -> Floats:
        known = self.physical_names
        for name in values:
            check_choice("parameter", name, known)
        entries = {}
        for name, is_log in zip(self.names, self.is_log, strict=True):
            if name not in values:
                raise InputError(f"the parameter {name} has no value")
            value = number(values[name], name, positive=is_log)
            entries[name] = np.log10(value) if is_log else value
        for *names, last in self.mixtures:
            weights = [entries[name] for name in names]
            weights.append(number(values.get(last, max(1 - sum(weights), 0)), last))
            if min(weights) < 0 or abs(sum(weights) - 1) > _ROUNDING:
                raise InputError(
                    f"the weights {', '.join([*names, last])} must sum to 1, with none negative, "
                    f"but they are {', '.join(f'{weight:.6g}' for weight in weights)}"
                )
            for place, name in enumerate(names):
                left = sum(weights[place:])
                entries[name] = weights[place] / left if left else 0.5
        return np.array(list(entries.values()), dtype=np.float64)
