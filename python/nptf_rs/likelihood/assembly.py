"""The maps of a fit and its θ, joined into the functions that the core evaluates."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _core
from ..arguments.values import Flags, Floats, Integers
from ..errors import InputError
from ..model import graph
from ..model.components import Role, of_part
from ..model.laws import Escaping
from ..model.parameters import ParameterSpace
from ..model.part import Slot
from ..model.shapes import Mixture
from ..model.shapes.map_sum import MapSum
from .band_checks import check_parameters_are_shared, is_common
from .fields import chosen_fields, plans
from .fitted_map import LAYER, FittedMap
from .map_component import MapComponent, qualified
from .psf_scale import ONLY_EXACT
from .same_sources import SameSources
from .zoned_kernel import Kernel, ZonedKernel

Key = tuple[str, str]
"""The name of a map, and of a component in it."""
Factor = tuple[Kernel | _core.BandKernel, Any, list[Any]]
"""A kernel, its parameters, and its maps if it is moving."""


class Assembly:
    """`shared` names the parameters that are the same in every map, beside the `Shared` ones."""

    def __init__(
        self,
        maps: Mapping[str, FittedMap],
        shared: Collection[str],
        leading: str | None = None,
        same_sources: bool = False,
        field_sizes: Mapping[str, int] | None = None,
    ) -> None:
        self.maps, self.shared = maps, shared
        self.has_same_sources = same_sources and any(one.populations for one in maps.values())
        slots = {
            (map_name, name): self._renamed(map_name, component.slots(name))
            for map_name, fitted in maps.items()
            for name, component in fitted.model.items()
        }
        self.scale_slots = {
            name: self._renamed(name, {("psf", "scale"): one.psf_scale})["psf", "scale"]
            for name, one in maps.items()
            if one.psf_scale
        }
        """By map, for each PSF whose scale floats."""
        holders: list[Mapping[Any, Slot]] = [*slots.values(), self.scale_slots]
        self.space = ParameterSpace((s for own in holders for s in own.values()), leading)
        self.plans = plans(slots)
        self.space.fields = chosen_fields(self.plans, maps, field_sizes or {}, self.space.named)
        self.theta = graph.Node()
        memos: dict[str, dict[Any, Any]] = {name: {} for name in maps}
        self.components: dict[Key, MapComponent] = {}
        with np.errstate(all="ignore"):
            values, exposures = self.space.values(self.theta), _pooled_exposures(maps.values())
            self.psf_scales = {name: values[own.name] for name, own in self.scale_slots.items()}
            self.patterns = [values[field.name] for field in self.space.fields]
            for (map_name, name), own in slots.items():
                reference = self._reference(maps[map_name], name, own)
                self.components[map_name, name] = MapComponent(
                    maps[map_name],
                    (map_name, name),
                    own,
                    values,
                    exposures,
                    reference,
                    memos[map_name],
                )
            self.bands = None
            if self.has_same_sources:
                check_parameters_are_shared(self.components)
                self.bands = SameSources(maps, self.components, self.space)
                for map_name, memo in memos.items():
                    memo["pixels"] = self.bands.order(map_name)
            for map_component in self.components.values():
                map_component.normalise(self._regions(map_component))
            self.fit = compile_fit(self.factors())
        widths = [1 + len(map_component.law_columns) for map_component in self.components.values()]
        ends = itertools.pairwise(itertools.accumulate(widths, initial=0))
        self.spans = {key: slice(*span) for key, span in zip(self.components, ends, strict=True)}
        """Each component's place in `columns`."""
        self._functions: dict[Any, graph.Function] = {}
        self.simulators: dict[bool, Any] = {}
        """Kept here by `simulate`, for its next call."""

    @property
    def caution(self) -> str | None:
        """Why a scan of it may be wrong, if there is a reason."""
        return ONLY_EXACT if self.psf_scales else self.bands.caution if self.bands else None

    def _is_common(self, slot: Slot) -> bool:
        return is_common(slot, self.shared)

    def _renamed(self, map_name: str, slots: dict[Role, Slot]) -> dict[Role, Slot]:
        def renamed(slot: Slot) -> Slot:
            if self._is_common(slot) or not map_name:
                return slot
            name, text = qualified(map_name, slot.name), f"{slot.text}, {map_name}"
            return dataclasses.replace(slot, name=name, text=text)

        return {role: renamed(slot) for role, slot in slots.items()}

    def _holders(self, name: str, like: FittedMap) -> dict[str, FittedMap]:
        """The maps that have a component, among those pixelised like one."""
        return {
            key: one
            for key, one in self.maps.items()
            if name in one.model
            and (one.sky.shape, one.sky.nest) == (like.sky.shape, like.sky.nest)
        }

    def _reference(self, fitted: FittedMap, name: str, slots: Mapping[Role, Slot]) -> Flags:
        """Disjoint regions that share a mixture's weights scale its parts as one region would. So
        do bands that hold the same sources."""
        regions = [one.kept for one in self._holders(name, fitted).values()]
        if len(regions) == 1:
            return fitted.kept
        covers = np.sum(regions, axis=0)
        if self.has_same_sources and name in fitted.laws:
            is_one = any(isinstance(p, Mixture) for p in fitted.model[name].parts.shape.family())
        else:
            weights = [slot for slot in of_part(slots, "shape").values() if slot.members]
            is_one = any(map(self._is_common, weights)) and covers.max() == 1
        if not is_one:
            return fitted.kept
        try:
            fitted.shape(name, next(fitted.probes(name, "shape", 1)), np.flatnonzero(covers))
        except InputError as error:
            raise InputError(
                f"{error}. Regions that share a mixture need it on all of them."
            ) from None
        return covers > 0

    def _regions(self, map_component: MapComponent) -> list[tuple[MapComponent, Flags]]:
        """A shared norm is over every pixel unmasked in some map pixelised like the first."""
        if not map_component.parts.norm.is_physical:
            return []
        if not self._is_common(next(iter(map_component.slots.values()))):
            return [(map_component, map_component.fitted.kept)]
        first = next(one for one in self.maps.values() if map_component.name in one.model)
        covered, regions = np.zeros_like(first.kept), []
        for map_name, one in self._holders(map_component.name, first).items():
            if np.any(fresh := one.kept & ~covered):
                regions.append((self.components[map_name, map_component.name], fresh))
            covered |= one.kept
        return regions

    def kernels_for(self, maps: Mapping[str, FittedMap]) -> list[Any] | None:
        """Those of `fit` for the same maps with other counts, if its graph can serve them."""
        pairs = [(maps[name].brightest, own.brightest) for name, own in self.maps.items()]
        if self.bands and not self.bands.serves(maps):
            return None
        if self.bands:
            pairs = [(self.bands.brightest(maps), self.bands.max_count)] * len(maps)
        if not all(one.is_ready_for(*pair) for one, pair in zip(maps.values(), pairs, strict=True)):
            return None
        if self.bands:
            return self.bands.kernels_for(maps)
        parts = (
            [kernel for kernel, _ in own.parts] if isinstance(own, ZonedKernel) else [own]
            for own in (one.kernel for one in maps.values())
        )
        return [kernel for part in parts for kernel in part]

    def term_pixels(self) -> Iterator[tuple[str, Integers]]:
        """For each kernel of `fit`, a map, and the pixel of each of the kernel's terms."""
        if self.bands:
            yield from ((patch.bands[0], patch.pixels) for patch in self.bands.patches)
            return
        for name, one in self.maps.items():
            pixels = np.flatnonzero(one.kept)
            zones = one.kernel.parts if isinstance(one.kernel, ZonedKernel) else [(None, ...)]
            yield from ((name, pixels[places]) for _, places in zones)

    def factors(self) -> list[Factor]:
        """Those whose product is the likelihood."""
        if self.bands is None:
            return [self.factor(name) for name in self.maps]
        means = {name: self._smooth_mean(name) for name in self.maps}
        for (band, name), own in self.components.items():
            if name in self.bands.as_smooth:
                light = own.seen().values() * own.fitted.weights(name, own.pixels).counts
                means[band] = means[band] + light * (own.amplitude * own.photons())
        inputs = self.bands.inputs(means)
        return [(kernel, *own) for kernel, own in zip(self.bands.kernels, inputs, strict=True)]

    def factors_of(self, theta: Any, log_factors: Sequence[Any] = ()) -> list[Factor]:
        """As formulas of another input, from the named entries of θ and the fields' nodes."""
        others = [
            (own.log_factors, new) for own, new in zip(self.patterns, log_factors, strict=True)
        ]
        with np.errstate(all="ignore"):
            factors = self.factors()
        formulas = [each for _, parameters, maps in factors for each in (parameters, *maps)]
        copies = iter(graph.substitute(formulas, theta, others))
        return [(kernel, next(copies), [next(copies) for _ in maps]) for kernel, _, maps in factors]

    def factor(self, map_name: str, max_count: int = 0, fitted: FittedMap | None = None) -> Factor:
        """Of one map alone. `fitted` may be its moving form."""
        fitted = fitted or self.maps[map_name]
        populations = [
            p for name in fitted.populations for p in self.components[map_name, name].layers
        ]
        laws = [
            fitted.law_values(p.law, p.amplitude, p.law_columns, max_count) for p in populations
        ]
        if not fitted.is_moving:
            norms = [self.components[map_name, name].amplitude for name in fitted.smooth]
            return fitted.kernel, graph.stack([*norms, *laws]), []
        maps = [self._smooth_mean(map_name), *(one.template().values() for one in populations)]
        return fitted.kernel, graph.stack([1.0, *laws]), maps

    def _smooth_mean(self, map_name: str) -> Any:
        smooth = [self.components[map_name, name] for name in self.maps[map_name].smooth]
        parts = [one.template().scaled(one.amplitude) for one in smooth]
        return MapSum.sum(parts).values() if parts else np.zeros(self.maps[map_name].sky.n_pixels)

    def _function(self, purpose: Any, outputs: Callable[[], Sequence[Any]]) -> graph.Function:
        if (function := self._functions.get(purpose)) is None:
            with np.errstate(all="ignore"):
                function = graph.Function(outputs())
            # Each may hold a copy of every map.
            self._functions = dict([*self._functions.items(), (purpose, function)][-4:])
        return function

    def columns(self, theta: Floats, threads: int = 1) -> Floats:
        """Each component's amplitude and its law's columns, for a vector θ or for each row."""

        def outputs() -> list[Any]:
            return [graph.stack([p.amplitude, *p.law_columns]) for p in self.components.values()]

        table = self._function("columns", outputs).table(np.atleast_2d(theta), threads)
        return table[0] if theta.ndim == 1 else table

    def kernel_at(self, theta: Floats, map_name: str, max_count: int = 0) -> tuple[Kernel, Floats]:
        """A kernel that holds a map's templates at θ, and its parameters there."""
        fitted = self.maps[map_name]
        max_count = max(max_count, fitted.brightest)

        def outputs() -> list[Any]:
            _, parameters, maps = self.factor(map_name, max_count)
            return [parameters, *maps]

        values, *maps = self._function((map_name, max_count), outputs)(theta)
        if not maps:
            return fitted.kernel, values
        forms = zip(maps, [None, *fitted.kernel_forms(*fitted.laws)], strict=True)
        if not all(np.all(np.isfinite(m) & ((m >= 0) | (form == LAYER))) for m, form in forms):
            return fitted.kernel, np.append(np.nan, values[1:])
        places = np.argsort(self.components[map_name, next(iter(fitted.model))].pixels)
        return fitted.kernel_with(1, (each[places] for each in maps)), values

    def mean_counts(self, theta: Floats, map_name: str, names: Iterable[str]) -> Floats:
        """The sum of some components, in each unmasked pixel of a map."""
        fitted = self.maps[map_name]
        total = np.zeros(fitted.kept.size)
        for map_component in (self.components[map_name, name] for name in names):
            # Without an escape, the layers' counts are those of the whole.
            for one in (
                map_component.layers
                if isinstance(map_component.parts.law, Escaping)
                else [map_component]
            ):
                with np.errstate(all="ignore"):
                    outputs = [one.seen().values(), one.amplitude, one.photons()]
                shape, amplitude, photons = graph.Function(outputs)(theta)
                counts = shape * fitted.weights(one.name, one.pixels).counts
                total[one.pixels] += times(counts, times(amplitude, photons))
        return total[fitted.kept]


def compile_fit(factors: Sequence[Factor], addends: Sequence[Any] = ()) -> _core.Fit:
    """The sum of the kernels' ln L, and of every entry of `addends`."""
    plain: list[Any] = []
    for kernel, *inputs in factors:
        plain += kernel.factors(*inputs) if isinstance(kernel, ZonedKernel) else [(kernel, *inputs)]
    outputs = [each for _, parameters, maps in plain for each in (parameters, *maps)]
    function = graph.Function([*outputs, *addends])
    steps = iter(function.steps)
    listed = [(kernel, next(steps), [next(steps) for _ in maps]) for kernel, _, maps in plain]
    return _core.Fit(function.graph, listed, list(steps))


def times(factor: Any, total: Any) -> Any:
    """A product in which no sources give nothing, even under a law whose integral diverges."""
    with np.errstate(invalid="ignore"):
        return np.where(factor == 0, 0.0, factor * total)


def _pooled_exposures(maps: Collection[FittedMap]) -> tuple[float, float]:
    pairs = np.array([(one.exposure, one.sky.reference_exposure) for one in maps])
    if len(maps) == 1:
        return tuple(pairs[0].tolist())
    return tuple(np.average(pairs, axis=0, weights=[one.sky.n_pixels for one in maps]).tolist())
