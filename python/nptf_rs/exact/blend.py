"""One model, or a blend of two, as formulas of one *point*.

A point has an entry for each named parameter, whose prior has a variance of about 1, and then any
fields' coefficients. A flat prior's entry lies between two walls: the degeneracies of smooth norms
are straight lines, which a change to normal coordinates would bend.

A blend of two ends with x. Its light is that of the first model times
1 - s and that of the second times s, where s = 1 / (1 + e^-x).
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Flags, Floats, Integers
from ..likelihood.base import BaseLikelihood
from ..likelihood.map_component import MapComponent
from ..model import graph
from ..model.parameters import weight_names
from ..model.priors import FlatPrior, Prior

_WALL = 3**0.5
_LAYOUT_DRAWS = 24
_FAR, _BISECTIONS = 20.0, 45


@dataclass(frozen=True)
class Member:
    likelihood: BaseLikelihood
    draws: Floats
    """Some of its θ, from which the chain is laid out."""
    has_sources: bool = True
    """If not, its populations shine as smooth light."""

    @classmethod
    def of(cls, likelihood: BaseLikelihood, samples: Floats) -> "Member":
        """From equally weighted samples in random order."""
        return cls(likelihood, samples[np.arange(_LAYOUT_DRAWS) % len(samples)])


class Blend:
    """Parameters that have one name and one prior in both models are one entry of the point."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members, self.point = members, graph.Node()
        keys = [_keys(member.likelihood) for member in members]
        named = list(dict.fromkeys(key for own, _ in keys for key in own))
        listed = [*named, *dict.fromkeys(key for _, own in keys for key in own)]
        places = {key: place for place, key in enumerate(listed)}
        self.places: list[Integers] = [
            np.array([places[key] for key in (*own, *more)], dtype=np.int64) for own, more in keys
        ]
        """Of each member's θ in the point."""
        self.named, self.free = len(named), len(listed)
        self.size = self.free + len(members) - 1
        priors = {
            place: prior
            for member, own in zip(members, self.places, strict=True)
            for place, prior in zip(own, member.likelihood.space.priors, strict=False)
        }
        self.walls = np.array(
            [_WALL if isinstance(priors.get(i), FlatPrior) else np.inf for i in range(self.size)]
        )
        of_sources = self.entries_of(lambda own, part: own.is_population and part != "spectrum")
        of_sources &= ~self.entries_of(lambda own, part: not own.is_population)
        is_norm = self.entries_of(lambda own, part: part == "norm")
        with np.errstate(all="ignore"):
            entries = enumerate(graph.entries(self.point, self.named))
            pairs = [_entry(priors[i], z, of_sources[i], is_norm[i]) for i, z in entries]
        self._entries = [entry for entry, _ in pairs]
        normal = graph.section(self.point, 0, self.free) * np.isinf(self.walls[: self.free])
        self.log_prior = sum(excess for _, excess in pairs) - 0.5 * graph.dot(normal, normal)
        self.weights: list[Any] = [1.0]
        if len(members) > 1:
            x = graph.section(self.point, self.free, self.size)
            self.weights = [1 / (1 + np.exp(sign * x)) for sign in (1, -1)]

    def function(self, outputs: Sequence[Any]) -> graph.Function:
        """`outputs` may be formulas of the members' θ, as well as of the point."""
        pairs = [
            (node, self._section(member, *node.data))
            for member, own in enumerate(self.members)
            for node in graph.sections_of(outputs, own.likelihood.assembly.theta)
        ]
        return graph.Function(graph.substitute(outputs, self.point, pairs))

    def _section(self, member: int, start: int, stop: int) -> Any:
        """A named entry, or a field's coefficients."""
        first = int(self.places[member][start])
        if first < self.named:
            return self._entries[first]
        return graph.section(self.point, first, first + stop - start)

    def thetas(self, points: Floats, member: int = -1) -> Floats:
        own = self.places[member]
        named = graph.Function([*self._entries, 0.0]).table(points)[:, : self.named]
        return np.hstack([named, points[:, self.named :]])[:, own]

    def points(self, thetas: Floats, member: int = -1) -> Floats:
        """The inverse, to start from. Entries that the member lacks are zero."""
        own, points = self.places[member], np.zeros((len(thetas), self.size))
        points[:, own] = thetas
        named, theta = own[own < self.named], graph.Function([*self._entries, 0.0])
        points[:, named] = 0
        for halving in range(1, _BISECTIONS):
            signs = np.sign(thetas[:, : named.size] - theta.table(points)[:, named])
            points[:, named] += np.nan_to_num(signs) * np.minimum(self.walls[named], 6) / 2**halving
        return points

    @functools.cached_property
    def layout(self) -> list[Floats]:
        """The points of each member's draws."""
        return [self.points(own.draws, place) for place, own in enumerate(self.members)]

    @functools.cached_property
    def spreads(self) -> Floats:
        """Each entry's least scatter among the members' draws, or 1."""
        found = np.array([own.std(axis=0) for own in self.layout])
        return np.min(found, axis=0, where=found > 0, initial=1)

    def typical_point(self) -> Floats:
        """The most central draw of the last member. In a blend, that member is all that counts."""
        points = self.layout[-1]
        offsets = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-12)
        point = points[np.argmin(np.sum(offsets[:, : self.named] ** 2, axis=1))].copy()
        first = self.layout[0][0]
        lacking = np.setdiff1d(self.places[0], self.places[-1])
        point[lacking], point[self.free :] = first[lacking], _FAR
        return point

    @functools.cached_property
    def scales(self) -> dict[int, float]:
        """The entries that are a PSF's scale, each with its change for one of ln(scale)."""
        found = {}
        for member, places, points in zip(self.members, self.places, self.layout, strict=True):
            assembly = member.likelihood.assembly
            for band, slot in assembly.scale_slots.items():
                entry = int(places[assembly.space.coordinates.names.index(slot.name)])
                pair = np.repeat(points[:1], 2, axis=0)
                pair[:, entry] = np.median(points[:, entry]) * 0.9 + np.array([-0.01, 0.01])
                logs = np.log(self.function([assembly.psf_scales[band]]).table(pair))
                found[entry] = 0.02 / float(np.ptp(logs))
        return found

    def scalings(self, chance: float) -> list[tuple[int, float, float, float]]:
        """As `rust/sources/src/shifts.rs` has them."""
        return [(entry, unit, self.walls[entry], chance) for entry, unit in self.scales.items()]

    def entries_of(self, is_wanted: Callable[[MapComponent, str], bool]) -> Flags:
        """The named entries that some parts have. A part is known by its component and its kind."""
        flags = np.zeros(self.size, dtype=bool)
        for member, places in zip(self.members, self.places, strict=True):
            names = {
                name
                for own in member.likelihood.assembly.components.values()
                for (part, _), slot in own.slots.items()
                if is_wanted(own, part)
                for name in weight_names(slot) or [slot.name]
            }
            own = member.likelihood.space.coordinates.names
            flags[places[: len(own)]] |= np.array([name in names for name in own], dtype=bool)
        return flags


def _entry(prior: Prior, z: Any, of_sources: bool, is_norm: bool) -> tuple[Any, Any]:
    """An entry of θ, and ln of its prior over the flat or the normal one.

    Sources fix a norm to its square root, and a break or a length to a share of itself. Those are
    therefore spaced so, and one step size serves their whole range.
    """
    if not isinstance(prior, FlatPrior):
        return prior.from_normal(z)
    (low, high), unit = prior.bounds, 0.5 + z / (2 * _WALL)
    if of_sources and not prior.is_log and is_norm and low >= 0:
        root = low**0.5 + (high**0.5 - low**0.5) * unit
        return root * root, np.log(root)
    if of_sources and not prior.is_log and low > 0:
        return low * np.exp(excess := np.log(high / low) * unit), excess
    return low + (high - low) * unit, 0.0


def _keys(likelihood: BaseLikelihood) -> tuple[list[Any], list[Any]]:
    space = likelihood.space
    named = [(own.name, repr(own.prior)) for own in space.parameters]
    fields = ((own.name, own.basis.size) for own in space.fields)
    return named, [(*field, place) for field in fields for place in range(field[1])]
