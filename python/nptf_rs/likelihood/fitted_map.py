"""One map with its model and PSF, in the form that the kernel takes."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .. import _core
from ..arguments.doubts import add_doubts, doubts_of
from ..arguments.messages import warn
from ..arguments.values import Flags, Floats, Integers, digest, refuse_pixels, whole_number
from ..errors import InputError, TooBrightError
from ..model import Model, graph
from ..model.components import Role, of_part
from ..model.laws import Law
from ..model.laws.quadrature import kernel_edges
from ..model.parameters import ParameterSpace
from ..model.part import ENERGY_FLUX_UNIT, Slot, Values
from ..model.shapes.map_sum import MapSum
from ..model.shapes.shape import EmptyShapeError, Pixels, Shape
from ..model.shapes.smoothed import Seen, as_fitted, unsmoothed
from ..psf.tables import PSF
from ..runtime.hardware import instruction_set
from ..sky import Sky
from ..sky.maps import MapLike, check_same_frame
from ..sky.sky import needed_photons_per_erg
from .exposure_groups import exposure_groups as split_by_exposure
from .exposure_groups import grouped_exposure
from .fingerprints import fingerprint
from .layers import Layers, layers_of
from .psf_scale import with_scale
from .zoned_kernel import Kernel, ZonedKernel

# The kernel's series in exposure reads this many orders past the brightest pixel.
_EXTRA_ORDERS = 29
# A brighter pixel has an exposure cell to itself.
_MAX_PROBED = 20_000
PROBES = 12
"""How many points of its priors a part is tried at."""
# The kernel's form for a population whose template may be negative.
LAYER = -1
_LAYER_PROBES, _GAP_PROBES = 24, 4
LAW_PROBES = np.geomspace(1e-3, 1e5, 97)

T = TypeVar("T")


class Totals(NamedTuple):
    """A component's shape summed over a region: the factors on its amplitude that give its totals.

    For a population, `counts` and `flux` also take ∫ S B dS, and `number` takes ∫ B dS.
    """

    counts: Any
    flux: Any
    number: Any


def check_within_limit(counts: Floats, kept: Flags) -> None:
    fault = "above the limit of ten million counts for a fit with sources"
    try:
        refuse_pixels(kept & (counts > _core.MAX_COUNT), counts, "the counts map", fault)
    except InputError as error:
        raise TooBrightError(str(error)) from None


def kernel_values(
    law: Law, amplitude: Any, columns: Any, psf: PSF, factors: tuple[float, float], max_count: int
) -> Any:
    """A population as a kernel reads it, if its pixels' factors on the counts are in that range."""
    max_order, edges = max_count + _EXTRA_ORDERS, np.empty(0)
    if law.kernel_breaks is None:
        shares = psf.fractions[psf.fractions * psf.weights > 0]
        edges = kernel_edges(max_order, shares.min() * factors[0], shares.max() * factors[1])
    return law.kernel_values(amplitude, columns, edges, max_order)


class FittedMap:
    """If a shape has free parameters the map is *moving*: each call gives its kernel the whole
    smooth mean and each population's template. If not, the kernel keeps every template."""

    def __init__(
        self,
        sky: Sky,
        model: Model,
        psf: PSF,
        exposure_groups: int | None,
        smooth_shapes: bool,
        layers: dict[str, Layers] | None = None,
    ) -> None:
        for value, kind in ((sky, Sky), (model, Model), (psf, PSF)):
            if not isinstance(value, kind):
                raise InputError(f"expected a {kind.__name__}, not {type(value).__name__}")
        psf.check_fits(sky.geometry)
        shapes = [part for c in model.values() for part in c.parts.shape.family()]
        maps = [m for part in shapes if isinstance(part, Shape) for m in part.own_maps()]
        frame = check_same_frame(maps)
        if sky.geometry.frame is None and frame not in (None, "galactic"):
            warn(
                f"a template is in the {frame} frame, but the sky states none, so masks, shapes "
                f'and plots take it to be Galactic: give frame="{frame}" to Sky'
            )
        add_doubts(self, doubts_of(sky, psf, *maps))
        psf, scale = with_scale(psf)
        self.sky, self.model, self.psf = sky, model, psf
        self.kept = ~sky.mask
        self.zone_numbers = psf.zone_numbers(sky.geometry, self.kept)
        # A whole sky is not copied.
        self._selection = slice(None) if self.kept.all() else self.kept
        self.laws = {name: c.parts.law for name, c in model.items() if c.parts.law is not None}
        self.smooth, self.populations = [n for n in model if n not in self.laws], list(self.laws)
        self.psf_scale = scale if self.populations else None
        self.smooth_shapes = smooth_shapes
        smooths = smooth_shapes and psf.profile is not None and sky.geometry.is_placed
        self._shapes = {name: component.parts.shape for name, component in model.items()}
        self._shapes |= {name: as_fitted(self._shapes[name], smooths) for name in self.smooth}
        self.seen = {name: Seen(self._shapes[name]) for name in self.populations if smooths}
        """For the kernel, the populations' shapes through the PSF. Their totals are without it."""
        self.free_shapes = [
            name
            for name, component in model.items()
            if any(slot.is_floated for slot in of_part(component.slots(name), "shape").values())
        ]
        self.is_moving = bool(self.free_shapes)
        self.exposure_groups = None
        if exposure_groups is not None:
            self.exposure_groups = min(
                whole_number(exposure_groups, "exposure_groups", 1), sky.n_pixels
            )
        self.exposure = grouped_exposure(sky, self.exposure_groups or 1)
        """The exposure at which laws are quoted in counts."""
        if self.populations:
            check_within_limit(sky.counts, self.kept)
        self.brightest = int(sky.counts.max(where=self.kept, initial=0))
        deep = [name for name in self.laws if model[name].parts.has_depth]
        self.layers = layers or {name: self._layers(name) for name in deep}
        """Of the populations that have depth. They do not depend on the counts."""
        self.steepness = math.inf if self.exposure_groups else self._probed_steepness()
        self.kernel = self._own_kernel()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "kernel"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.kernel = self._own_kernel()

    @property
    def has_smoothed_shapes(self) -> bool:
        """Whether `smooth_shapes` has anything to change."""
        parts = (part for shape in self._shapes.values() for part in shape.family())
        return bool(self.seen) or any(isinstance(part, Seen) for part in parts)

    def with_counts(self, counts: MapLike) -> "FittedMap":
        sky = self.sky.with_counts(counts)
        return self._of_sky(sky, np.ascontiguousarray(sky.counts[self._selection]))

    def with_fitted_counts(self, counts: Any) -> "FittedMap":
        """Those of the unmasked pixels, from a simulation."""
        return self._of_sky(self.sky.with_fitted_counts(own := np.asarray(counts, float)), own)

    def _of_sky(self, sky: Sky, own: Floats) -> "FittedMap":
        other = object.__new__(FittedMap)
        if not self.is_ready_for(brightest := int(own.max()), self.brightest):
            options = self.exposure_groups, self.smooth_shapes, self.layers
            return FittedMap(sky, self.model, self.psf, *options)
        if self.populations and brightest > _core.MAX_COUNT:
            check_within_limit(sky.counts, self.kept)
        kernel = self.kernel.with_counts(own)
        vars(other).update(vars(self), sky=sky, brightest=brightest, kernel=kernel)
        return other

    def is_ready_for(self, count: int, known: int) -> bool:
        """Whether laws that were set up for a `known` count serve another. A quadrature may not."""
        return count <= known or all(law.kernel_breaks for law in self.laws.values())

    def with_wider_psf(self, factor: float) -> "FittedMap":
        """For the exact fit to look at. Its kernel is still for the PSF as it was."""
        other = object.__new__(FittedMap)
        vars(other).update(vars(self), psf=self.psf.widened(factor))
        return other

    def as_moving(self) -> "FittedMap":
        other = object.__new__(FittedMap)
        other.__setstate__(self.__getstate__() | {"is_moving": True})
        return other

    def _own_kernel(self) -> Kernel:
        if self.is_moving:
            return self.kernel_with(1, [])
        templates = itertools.chain.from_iterable(map(self._kernel_templates, self.model))
        return self.kernel_with(len(self.smooth), templates)

    def _kernel_templates(self, name: str) -> Iterator[Floats]:
        if name in self.layers:
            yield from self.layers[name].maps() * self.fixed_template(name)
        else:
            yield self.fixed_template(name)

    def kernel_forms(self, *names: str) -> list[int | None]:
        """How the kernel reads each of the populations that stand for these."""
        return [
            form
            for name in names
            for form in (
                [LAYER] * len(self.layers[name].weights)
                if name in self.layers
                else [self.laws[name].kernel_breaks]
            )
        ]

    def _layers(self, name: str) -> Layers:
        shape: Any = self.model[name].parts.shape
        directions = self.sky.geometry.galactic_vectors(np.flatnonzero(self.kept))
        refuse_pixels(np.isnan(directions[:, 0]), directions[:, 0], "the position", "unknown")
        probes = self._probed(self.model[name].slots(name), _LAYER_PROBES, at_corners=True)
        with np.errstate(all="ignore"):
            columns = [self.law_columns(name, values, self.exposure) for values in probes]
        directions = shape.alike(directions, self.sky.pixel_area)
        return layers_of(self.laws[name], shape, directions, self.psf, columns, name)

    def law_columns(self, name: str, values: Mapping[Role, Any], exposure: float) -> list[Any]:
        """From the values of all its parts. Those of a `OverDistances` still lack their weights."""
        parts, own = self.model[name].parts, of_part(values, "law")
        if not parts.has_depth:
            return self.laws[name].columns(own, exposure)
        shape: Any = parts.shape
        own["distance"] = values["shape", "sun_distance"]
        *first, factor = self.laws[name].columns(own, exposure)
        return [*first, *shape.relative_arguments(of_part(values, "shape")), factor]

    def kernel_with(self, smooth: int, templates: Iterable[Floats]) -> Kernel:
        counts, factors = self.sky.counts[self._selection], self.break_factors(self._selection)

        def zone_kernel(psf: PSF, places: Any) -> _core.Kernel:
            return _core.Kernel(
                np.ascontiguousarray(counts[places]),
                (smooth, self.kernel_forms(*self.laws)),
                psf.as_lists(),
                (factors[places], self.steepness),
                instruction_set(),
            )

        kernel: Kernel
        if self.zone_numbers is None:
            kernel = zone_kernel(self.psf, slice(None))
        else:
            zones = self.psf.zones(self.sky.geometry)
            parts = [(psf, np.flatnonzero(inside[self.kept])) for psf, inside in zones]
            kernel = ZonedKernel([(zone_kernel(psf, own), own) for psf, own in parts if own.size])
        # A whole sky's are not held beside its templates.
        counts = factors = np.empty(0)
        # Nor is one template beside the next, as a loop's variable would be.
        list(map(kernel.set_template, itertools.count(), templates))
        return kernel

    def probes(self, name: str, part: str, count: int) -> Iterator[Values]:
        """Values for one part of a component, spread through its priors."""
        parts = self.model[name].parts
        # A luminosity function with depth is tried at the distance of the center.
        fixed = {}
        if part == "law" and parts.has_depth:
            fixed["distance"] = next(self.probes(name, "shape", 1))["sun_distance"]
        for values in self._probed(of_part(self.model[name].slots(name), part), count):
            yield values | fixed

    def _probed(
        self, slots: Mapping[T, Slot], count: int, at_corners: bool = False
    ) -> Iterator[dict[T, Any]]:
        space = ParameterSpace(slots.values())
        for theta in space.probes(count if space.ndim else 1, at_corners):
            yield self.values_of(slots, space.values(theta))

    def values_of(self, slots: Mapping[T, Slot], values: Mapping[str, Any]) -> dict[T, Any]:
        """Those of some slots, with fluxes in photons."""
        return {
            role: values[slot.name] * needed_photons_per_erg(self.sky.photons_per_erg, slot.name)
            if slot.unit == ENERGY_FLUX_UNIT
            else values[slot.name]
            for role, slot in slots.items()
        }

    def _probed_steepness(self) -> float:
        """How fast x_m falls with the exposure, where a law has few faint sources to give it."""
        steepest = 0.0
        for name, law in self.laws.items():
            for values in self.probes(name, "law", PROBES) if law.kernel_breaks is None else ():
                with np.errstate(all="ignore"):
                    given = self.law_values(law, 1.0, law.columns(values, self.exposure))
                    if not np.isfinite(given[0]):
                        continue
                    logs = _core.log_source_table(
                        None,
                        given.tolist(),
                        self.psf.as_lists(),
                        min(self.brightest, _MAX_PROBED) + 1,
                    )[1:]
                    rates = np.arange(2, logs.size + 1) * np.expm1(np.diff(logs))
                steepest = max(steepest, rates.max(where=logs[:-1] > -650, initial=0))
        return steepest

    def law_values(self, law: Law, amplitude: Any, columns: Any, max_count: int = 0) -> Any:
        """A population as the kernel reads it, good for counts up to the map's or `max_count`."""
        factors = np.ones(1) if law.kernel_breaks else self.break_factors(self.kept)
        ends, max_count = (factors.min(), factors.max()), max(max_count, self.brightest)
        return kernel_values(law, amplitude, columns, self.psf, ends, max_count)

    def break_factors(self, pixels: Flags | Integers | slice) -> Floats:
        """The factor on each source's counts in some pixels."""
        if self.exposure_groups is None:
            return self.sky.exposure[pixels] / self.exposure
        groups, means = split_by_exposure(self.sky, self.exposure_groups)
        # A pixel that was not fitted joins the group that its exposure falls in.
        tops = [self.sky.exposure[group].max() for group in groups[:-1]]
        factors = means[np.searchsorted(tops, self.sky.exposure)]
        for group, mean in zip(groups, means, strict=True):
            factors[group] = mean
        return factors[pixels] / self.exposure

    def shape(
        self,
        name: str,
        values: Values,
        pixels: Integers,
        reference: Flags | None = None,
        through: PSF | None = None,
        insists: bool = False,
        **options: Any,
    ) -> MapSum:
        """A component's shape in its own units. `options` are for `Pixels`.

        A population's is where its sources lie, or where they shine `through` a PSF. Without
        `smooth_shapes` the two are the same, unless the caller `insists`.
        """
        shape = self._shapes[name]
        if through and (name in self.seen or insists):
            shape = self.seen.get(name) or Seen(shape)
        reference = self.kept if reference is None else reference
        return self._on(name, shape, values, pixels, reference, through or self.psf, **options)

    def _on(
        self,
        name: str,
        shape: Shape,
        values: Values,
        pixels: Integers,
        reference: Flags,
        psf: PSF,
        **options: Any,
    ) -> MapSum:
        parts = self.model[name].parts
        missing = reference.copy()
        missing[pixels] = False
        indices = np.concatenate([pixels, np.flatnonzero(missing)]) if missing.any() else pixels
        options |= {"is_population": name in self.laws, "keeps_scale": not parts.norm.is_physical}
        options["is_in_counts"] = self.model[name].units == "counts"
        options["have_values"] = functools.partial(self.have_values, name)
        summed = shape.on(Pixels(self.sky, psf, indices, reference, name, **options), values)
        if indices is pixels:
            return summed
        return summed.through(lambda whole: graph.section(whole, 0, pixels.size))

    def have_values(self, name: str, pixels: Integers) -> Flags:
        """Whether a component can shine from each of some rising pixels, masked or not."""
        valid = ~self.sky.geometry.is_off_sky()[pixels]
        if name in self.laws:
            valid &= np.isfinite(exposure := self.sky.exposure[pixels]) & (exposure > 0)
        shape, own = unsmoothed(self.model[name].parts.shape), pixels[valid]
        parts = [part for part in shape.family() if isinstance(part, Shape)]
        if any(part.is_opaque or part.own_maps() for part in parts):
            for values in self.probes(name, "shape", _GAP_PROBES):
                with contextlib.suppress(EmptyShapeError), np.errstate(all="ignore"):
                    summed = self._on(
                        name, shape, values, own, self.kept, self.psf, allows_gaps=True
                    )
                    valid[np.searchsorted(pixels, own)] &= np.isfinite(summed.values())
        return valid

    def template(self, name: str, shape: MapSum, pixels: Integers) -> MapSum:
        """Mean counts at an amplitude of 1, or a population's factor on x_m."""
        if name in self.smooth and self.model[name].units == "counts":
            return shape
        factor = self._template_factor(name, pixels)
        return shape.through(lambda values: values * factor)

    def _template_factor(self, name: str, pixels: Any) -> Floats:
        """A new array."""
        is_flux, exposure = self.model[name].units == "flux", self.sky.exposure[pixels]
        if name in self.smooth:
            return exposure.copy() if is_flux else np.ones(exposure.size)
        # dN/dS is dN/dF over the exposure.
        factor = self.sky.reference_exposure / exposure
        return factor if is_flux else np.square(factor, out=factor)

    def weights(self, name: str, pixels: Integers) -> Totals:
        """What each pixel's value of the shape adds to the totals."""
        counts, number = self._template_factor(name, pixels), np.zeros(pixels.size)
        if name in self.laws:
            factors = self.break_factors(pixels)
            counts, number = counts * factors**2, counts * factors
        return Totals(counts, counts / self.sky.exposure[pixels], number)

    def probed_shape(self, name: str, through: PSF | None = None) -> Floats:
        """In the unmasked pixels. A free shape is taken at one point of its priors."""
        pixels = np.flatnonzero(self.kept)
        *first, last = self.probes(name, "shape", PROBES)
        for values in first:
            with contextlib.suppress(EmptyShapeError):
                return self.shape(name, values, pixels, through=through).values()
        return self.shape(name, last, pixels, through=through).values()

    def fixed_template(self, name: str) -> Floats:
        shape = self.probed_shape(name, self.psf)
        factor = self._template_factor(name, self._selection)
        return np.multiply(factor, shape, out=factor)

    def contents(self) -> Iterator[tuple[str, tuple[Any, ...]]]:
        """Everything that the likelihood reads. Masked pixels and file formats play no part."""
        pixels = np.flatnonzero(self.kept)
        order = np.arange(pixels.size)
        if self.sky.nest:
            import healpy

            pixels = healpy.nest2ring(self.sky.nside, pixels)
            order = np.argsort(pixels)
        yield "mask", (self.kept.size, pixels[order])
        yield "counts", (self.sky.counts[self.kept][order],)
        yield "exposure", (self.sky.exposure[self.kept][order],)
        yield "PSF", (self.psf.fractions, self.psf.weights)
        if self.zone_numbers is not None:
            yield "zones of the PSF", (self.zone_numbers[self.kept][order],)
        for name in self.model:
            yield f"template of {name}", (self.probed_shape(name)[order],)
        for name, law in self.laws.items():
            if any(part.is_opaque for part in law.family()):
                columns = law.columns(next(self.probes(name, "law", 1)), self.exposure)
                with np.errstate(all="ignore"):
                    yield f"law of {name}", (np.log(law.density(columns, LAW_PROBES) + 1e-100),)

    def hashes(self) -> dict[str, str]:
        return {name: _hash(name, arrays) for name, arrays in self.contents()}

    def signatures(self) -> dict[str, dict[str, Any]]:
        """The `hashes` of its contents, and the `fingerprints` of those that rounding can alter."""
        hashes, fingerprints = {}, {}
        for name, arrays in self.contents():
            hashes[name] = _hash(name, arrays)
            if name not in ("mask", "counts"):
                fingerprints[name] = [fingerprint(array) for array in arrays]
        return {"hashes": hashes, "fingerprints": fingerprints}


def _hash(name: str, arrays: tuple[Any, ...]) -> str:
    # Run folders of format 1 hold the hash of the PSF in single precision.
    return digest(*(array.astype(np.float32) if name == "PSF" else array for array in arrays))
