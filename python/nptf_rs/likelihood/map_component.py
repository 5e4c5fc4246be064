"""A component in one map of a fit, as formulas of θ."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arguments.units import ENERGY_FLUX
from ..arguments.values import Flags, Floats, Integers
from ..errors import InputError
from ..model import graph
from ..model.components import Role, of_part
from ..model.laws import Law
from ..model.over_distances import OverDistances
from ..model.part import ENERGY_FLUX_UNIT, Slot
from ..model.shapes.depths import pooled
from ..model.shapes.map_sum import MapSum
from ..model.shapes.shape import EmptyShapeError
from ..psf.tables import PSF
from ..sky.sky import needed_photons_per_erg
from .fitted_map import FittedMap, Totals


def qualified(map_name: str, name: str) -> str:
    """A component's or parameter's name in the whole fit. A lone map has no name."""
    return f"{map_name}.{name}" if map_name else name


def by_population(
    components: Mapping[tuple[str, str], "MapComponent"],
) -> dict[str, dict[str, "MapComponent"]]:
    """For each population, the maps that hold it."""
    holders: dict[str, dict[str, MapComponent]] = {}
    for (map_name, name), own in components.items():
        if own.is_population:
            holders.setdefault(name, {})[map_name] = own
    return holders


class MapComponent:
    """Its `amplitude` and `law_columns` are set by `normalise`.

    Args:
        key: The name of its map, and its own.
        slots: Under the names that they have in the whole fit.
        exposures: The fit's mean and reference exposure, at which laws and norms are quoted.
        reference: The pixels over which the parts of a mixture are scaled.
        memo: For the shapes of one map to share their set-up.
    """

    amplitude: Any
    law_columns: list[Any]

    def __init__(
        self,
        fitted: FittedMap,
        key: tuple[str, str],
        slots: Mapping[Role, Slot],
        values: Mapping[str, Any],
        exposures: tuple[float, float],
        reference: Flags,
        memo: dict[Any, Any],
    ) -> None:
        self.map_name, name = key
        self.fitted, self.name, self.slots, self.reference = fitted, name, slots, reference
        self.component, self.parts = fitted.model[name], fitted.model[name].parts
        self.is_population, self.is_free = self.parts.law is not None, name in fitted.free_shapes
        self._refuse_ergs(slots)
        self._values = fitted.values_of(slots, values)
        self._layer: Floats | None = None
        """On `pixels`, its weights if it is one of a population's `layers`."""
        self._free_shapes: dict[PSF | None, MapSum] = {}
        self._memo, self.quoted_exposure = memo, exposures[0]
        # From the fit's exposures to this map's own, so that every map has the same sources.
        self._abundance = exposures[1] / fitted.sky.reference_exposure
        self._stretch = fitted.exposure / exposures[0]
        self._factor = self.parts.spectrum.factor(of_part(self._values, "spectrum"))
        self.brightness = self._stretch * self._factor
        """A source's counts at this map's mean exposure, over those at which its law is quoted."""

    def _refuse_ergs(self, slots: Mapping[Role, Slot]) -> None:
        names = [slot.name for slot in slots.values() if slot.unit == ENERGY_FLUX_UNIT]
        if getattr(self.parts.norm, "unit", None) == ENERGY_FLUX:
            names.append(f"the threshold of {self.name}")
        if names and self.parts.has_spectrum:
            raise InputError(
                f"{names[0]} is in erg / cm² / s, but {self.name} has a spectrum. Its fluxes then "
                "refer to the spectrum's reference energies, and the sky's `photons_per_erg` to "
                "the map's: give them in photons / cm² / s"
            )

    @property
    def law(self) -> Law:
        layers = self.fitted.layers.get(self.name)
        return layers.law if layers else self.fitted.laws[self.name]

    def normalise(self, regions: list[tuple["MapComponent", Flags]]) -> None:
        """A physical norm is the total over `regions`: this component's, in each map it spans."""
        self._regions, law = regions, self.parts.law
        self.law_columns = self.columns_over(self.fitted.kept) if law else []
        amplitude = self.parts.norm.amplitude(of_part(self._values, "norm"), self)
        if law is None:
            self.amplitude = amplitude * self._factor
            return
        self._quoted = amplitude * self._abundance * self._stretch, self.law_columns
        self.amplitude, self.law_columns = self.at_brightness(self.brightness)

    def columns_over(self, region: Flags) -> list[Any]:
        """Those of its law, for the distances of the sources in a part of the fitted region."""
        columns = self.fitted.law_columns(self.name, self._values, self.quoted_exposure)
        if not isinstance(law := self.law, OverDistances):
            return columns
        shape, inside = self.shape(), self.fitted.weights(self.name, self.pixels).number
        inside = inside * region[self.pixels]
        total = shape.dot(inside)
        return law.with_weights(columns, [shape.dot(inside * w) / total for w in self._weights()])

    def _weights(self) -> Floats:
        places = np.searchsorted(np.flatnonzero(self.fitted.kept), self.pixels)
        return self.fitted.layers[self.name].maps(places)

    @functools.cached_property
    def layers(self) -> list["MapComponent"]:
        """What the kernel sums for it, each with one law in all its pixels."""
        if self.name not in self.fitted.layers:
            return [self]
        law, layers, weights = self.fitted.layers[self.name].law, [], self._weights()
        for own, unit in zip(weights, np.eye(len(weights)).tolist(), strict=True):
            layers.append(layer := copy.copy(self))
            vars(layer).update(
                _layer=own,
                _quoted=(self._quoted[0], law.with_weights(self._quoted[1], unit)),
                law_columns=law.with_weights(self.law_columns, unit),
            )
        return layers

    def law_over(self, region: Flags) -> Law:
        """For the sources in any region. A `OverDistances` then takes one weight, which is 1."""
        if not isinstance(law := self.law, OverDistances):
            return law
        return dataclasses.replace(
            law, depths=pooled(law.depths.shape, self.fitted.sky.geometry, region, law.depths.step)
        )

    def at_brightness(self, brightness: Any) -> tuple[Any, list[Any]]:
        """The amplitude and the law's columns for the same sources, each so much brighter."""
        amplitude, columns = self._quoted
        return amplitude / np.add(brightness, 0.0), self.law.stretched(columns, brightness)

    def numbers(self, through: PSF | None, factors: Floats | None = None) -> Any:
        """On `pixels`, the factor on a population's number of sources, whatever their exposure."""
        factors = self.fitted.break_factors(self.pixels) if factors is None else factors
        template = self.fitted.template(self.name, self.shape(through), self.pixels)
        return template.through(lambda values: values * factors).values()

    def totals_at_fit_exposure(self, region: Flags) -> Totals:
        totals = self.totals(region)
        if not self.is_population:
            return totals
        factors = (self._abundance * self._stretch**power for power in (2, 2, 1))
        return Totals(*(total * factor for total, factor in zip(totals, factors, strict=True)))

    def _pooled(self, quantity: str, power: int, low: float = 0.0) -> Any:
        """A total over the regions, times ∫ S^`power` B dS from `low` on."""
        totals = [
            getattr(one.totals_at_fit_exposure(part), quantity) for one, part in self._regions
        ]
        if not graph.is_free(total := sum(totals)) and not total > 0:
            raise EmptyShapeError(self.name, total, "no total can normalise it")
        if not self.parts.has_depth:
            return total * (
                self.law.integral(self.law_columns, power, low) if self.parts.law else 1
            )
        return sum(
            own * one.law.integral(one.columns_over(part), power, low)
            for own, (one, part) in zip(totals, self._regions, strict=True)
        )

    def counts(self) -> Any:
        return self._pooled("counts", 1)

    def flux(self) -> Any:
        return self._pooled("flux", 1)

    def sources_above(self, flux: float, unit: str) -> Any:
        if unit == ENERGY_FLUX:
            flux *= needed_photons_per_erg(
                self.fitted.sky.photons_per_erg, f"the threshold of {self.name}"
            )
        return self._pooled("number", 0, flux * self.quoted_exposure)

    def photons(self) -> Any:
        """∫ S B dS, or 1 for smooth emission."""
        return self.law.integral(self.law_columns, 1) if self.parts.law else 1.0

    @functools.cached_property
    def pixels(self) -> Integers:
        """The unmasked pixels, in the order in which the kernel visits them."""
        if "pixels" not in self._memo:
            self._memo["pixels"] = np.flatnonzero(self.fitted.kept)[self.fitted.kernel.order()]
        return self._memo["pixels"]

    def shape_on(self, pixels: Integers, **options: Any) -> MapSum:
        values = of_part(self._values, "shape")
        return self.fitted.shape(self.name, values, pixels, self.reference, **options)

    def shape(self, through: PSF | None = None) -> MapSum:
        """On `pixels`, as `FittedMap.shape` gives it. A fixed one may be too large to keep."""
        through = through if self.name in self.fitted.seen else None
        if (shape := self._free_shapes.get(through)) is None:
            shape = self.shape_on(
                self.pixels, through=through, memo=self._memo if self.is_free else {}
            )
            if self.is_free:
                self._free_shapes[through] = shape
        return shape if self._layer is None else shape.through(lambda own: own * self._layer)

    def seen(self) -> MapSum:
        return self.shape(self.fitted.psf)

    def scattered(self, psf: PSF) -> MapSum:
        """A population's shape through a PSF, also in a fit without `smooth_shapes`."""
        if self.name in self.fitted.seen or psf.profile is None:
            return self.shape(psf if psf.profile else None)
        memo = self._memo if self.is_free else {}
        return self.shape_on(self.pixels, through=psf, insists=True, memo=memo)

    def template(self) -> MapSum:
        return self.fitted.template(self.name, self.seen(), self.pixels)

    def totals(self, region: Flags) -> Totals:
        if self.is_free and not np.any(region & ~self.fitted.kept):
            shape, weights = self.shape(), self.fitted.weights(self.name, self.pixels)
            return Totals(*(shape.dot(each * region[self.pixels]) for each in weights))
        pixels = np.flatnonzero(region)
        return Totals(*map(self.shape_on(pixels).dot, self.fitted.weights(self.name, pixels)))

    def whole_shape(self, values: Mapping[str, Any]) -> Floats:
        """At the `values` of one θ, on the whole map, with NaN where it has no valid value."""
        own = {role: values[slot.name] for role, slot in of_part(self.slots, "shape").items()}
        pixels = np.arange(self.fitted.kept.size)
        return self.fitted.shape(self.name, own, pixels, self.reference, allows_gaps=True).values()
