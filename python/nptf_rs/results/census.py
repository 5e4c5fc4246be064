"""How many sources a luminosity function has. These include any that a masked catalog holds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arguments.messages import check_choice, warn
from ..arguments.units import ENERGY_FLUX, FLUX, LUMINOSITY, is_in
from ..arguments.values import Flags, Floats, float_array, number
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..likelihood.map_component import qualified
from ..model import graph
from ..model.laws import Escaping, Law, Luminosity, restore
from ..model.over_distances import OverDistances, over_distances
from ..model.parameters import Theta
from ..model.shapes import SHAPES
from ..model.shapes.depths import pooled, whole_galaxy
from ..runtime.hardware import default_threads
from ..sky.geometry import Geometry
from ..sky.maps import MapLike, mask_on_geometry
from . import regions
from .maps import stored_geometry, whole_map
from .record import Record
from .run_data import RunData

_STEP = 0.05


@dataclass(frozen=True)
class Population:
    """One with a luminosity function, in a region, at some draws."""

    name: str
    law: Law
    """That of the component, with any escape."""
    photons_per_erg: Any
    """In the map's band. It is a number only if it is fixed, and no spectrum scales it."""
    shape: Any
    """The class of its shape."""
    geometry: Geometry
    region: Flags
    columns: Floats
    factors: Floats
    """On the law, for each draw, to give the sources of the region."""
    exposure: float

    @property
    def luminosity(self) -> Luminosity:
        law: Any = self.law.law if isinstance(self.law, Escaping) else self.law
        return law

    def _own(self, row: list[Any]) -> list[Any]:
        """The columns of `luminosity`."""
        return [*row[: len(list(self.luminosity.inner.slots())) + 1], row[-1]]

    def _each_draw(self, formula: Any, in_galaxy: bool, least: float = 0.0) -> Floats:
        """`formula` of a law without an escape and its columns, scaled to the region or Galaxy."""
        law = self.luminosity.above(least)
        if law.distance is not None and in_galaxy:
            raise InputError(
                f"the sources of {self.name} are at one stated distance, so it has no number in "
                "the whole Galaxy"
            )
        # What is the same in every draw is worked out once.
        is_fixed, first = np.ptp(self.columns, axis=0) == 0, self.columns[0]
        inside = (
            None
            if law.distance is not None
            else pooled(self.shape, self.geometry, self.region, _STEP)
        )

        def of_row(entries: list[Any]) -> Any:
            row = [
                own if fixed else e for e, own, fixed in zip(entries, first, is_fixed, strict=True)
            ]
            own = self._own(row)
            if inside is None:
                return graph.stack([formula(law, own)])
            arguments = over_distances(self.law, inside).arguments_in(row)
            depths = whole_galaxy(self.shape, _STEP) if in_galaxy else inside
            ratio = graph.total(depths.light(arguments)) / graph.total(inside.light(arguments))
            columns = [*own[:-1], *arguments, 1.0, own[-1]]
            return graph.stack([formula(OverDistances(law, None, depths), columns) * ratio])

        with np.errstate(all="ignore"):
            return self.factors[:, None] * graph.for_each_row(
                of_row, self.columns, default_threads()
            )

    def _endless_where_due(self, amounts: Floats, in_galaxy: bool) -> Floats:
        """With infinity in each row whose density has no finite integral over the Galaxy."""
        if not in_galaxy:
            return amounts
        arguments = over_distances(self.law, whole_galaxy(self.shape, _STEP)).arguments_in(
            list(self.columns.T)
        )
        if (is_endless := np.isinf(self.shape.volume(*arguments))).any():
            warn(
                f"the gamma of {self.name} is 1.5 or more in {is_endless.mean():.0%} of the draws, "
                "and the Galaxy's center then holds infinitely many sources: count them in a region"
            )
        return np.where(is_endless.reshape(-1, 1) & (amounts > 0), np.inf, amounts)

    def census(self, min_flux: Any, min_luminosity: Any, in_galaxy: bool) -> pl.DataFrame:
        least = number(min_luminosity, "min_luminosity", unit=LUMINOSITY)
        low = self._in_photons(min_flux) * self.exposure
        if min(least, low) < 0:
            raise InputError("min_flux and min_luminosity cannot be negative")
        numbers, photons = self._each_draw(
            lambda law, own: graph.stack([law.integral(own, power, low) for power in (0, 1)]),
            in_galaxy,
            least,
        ).T
        everything = self._each_draw(lambda law, own: law.integral(own, 1), in_galaxy)[:, 0]
        with np.errstate(all="ignore"):
            shares = np.minimum(photons / everything, 1.0)
        amounts = np.column_stack([numbers, photons / self.exposure])
        numbers, fluxes = self._endless_where_due(amounts, in_galaxy).T
        return pl.DataFrame({"number": numbers, "flux": fluxes, "flux_share": shares})

    def _in_photons(self, flux: Any) -> float:
        if not is_in(flux, ENERGY_FLUX):
            return number(flux, "min_flux", unit=FLUX)
        if not isinstance(self.photons_per_erg, float):
            raise InputError(
                f"{self.name} has a spectrum or a floating photons_per_erg, so give min_flux in "
                "photons / cm² / s of its map"
            )
        return number(flux, "min_flux", unit=ENERGY_FLUX) * self.photons_per_erg

    def points(self, given: ArrayLike | None) -> Floats:
        """By default, those that give about 0.001 to 10,000 counts from the Galactic Center."""
        if given is None:
            scale, factor = self._own(list(self.columns.T))[-2:]
            return 10.0 ** (np.linspace(-3, 4, 141) - round(math.log10(np.median(scale * factor))))
        points = float_array(given, "luminosity", LUMINOSITY).ravel()
        if not np.all(np.isfinite(points) & (points > 0)):
            raise InputError("every luminosity must be positive and finite")
        return points

    def densities(self, luminosities: Floats, in_galaxy: bool) -> Floats:
        """dN/dL, with a column for each."""
        u, inner = np.log(luminosities), self.luminosity.inner

        def formula(law: Law, columns: list[Any]) -> Any:
            own = self._own(columns)
            number = law.multiplicity(columns) if isinstance(law, OverDistances) else 1.0
            return np.exp(inner.log_density(u, own[:-2]) - u) * own[-1] * number

        return self._endless_where_due(self._each_draw(formula, in_galaxy), in_galaxy)


def has_luminosities(component: Record) -> bool:
    return _luminosity_in(component["definition"].get("law", {})) is not None


def is_stored(component: Record) -> bool:
    """Whether it has a luminosity function that a run folder can give without the likelihood."""
    return has_luminosities(component) and "'custom'" not in repr(component["definition"]["law"])


def _luminosity_in(description: Record) -> Record | None:
    inner = description["law"] if description.get("kind") == Escaping.kind else description
    return inner if inner.get("kind") == Luminosity.kind else None


def _described(name: str, description: Record) -> Record:
    if (found := _luminosity_in(description)) is None:
        raise InputError(f"the law of {name} is not a laws.Luminosity, so it has no luminosities")
    return found


def of_run(
    run: RunData, likelihood: BaseLikelihood | None, name: str, mask: MapLike | None, rows: Any
) -> Population:
    components = {each["name"]: each for each in run.record["components"]}
    check_choice("population", name, [k for k, c in components.items() if c["kind"] == "sources"])
    component = components[name]
    definition, one = component["definition"], run.bin(component["bin"])
    described = _described(name, definition.get("law", {}))
    try:
        law = restore(definition["law"])
    except KeyError:
        on_maps = regions.needed(likelihood, "a law with a function of yours").assembly.components
        law = list(on_maps.values())[list(components).index(name)].parts.law
    (part,) = regions.components_in(run, likelihood, mask, rows, [name])
    has_spectrum = definition["energies"][0] or definition["order"][-1].endswith(".spectrum")
    geometry = stored_geometry(one)
    hidden = np.isnan(np.asarray(whole_map(run.maps, one, "counts"))).ravel()
    return Population(
        name,
        law,
        None if has_spectrum else described["photons_per_erg"],
        SHAPES.get(definition.get("shape", {}).get("kind")),
        geometry,
        ~(hidden if mask is None else mask_on_geometry(mask, geometry, "the region's mask")),
        run.values[rows][:, slice(*component["columns"])][:, 1:],
        part.amplitude * part.totals.number,
        part.exposure,
    )


def census(
    likelihood: BaseLikelihood,
    theta: Theta,
    population: str,
    *,
    min_flux: Any = 0.0,
    min_luminosity: Any = 0.0,
    mask: MapLike | None = None,
    whole_galaxy: bool = False,
) -> pl.DataFrame:
    """`Posterior.census` for a model at one θ, or at each row of a matrix, without a scan."""
    own = _of_model(likelihood, theta, population, mask)
    return own.census(min_flux, min_luminosity, whole_galaxy)


def luminosity_function(
    likelihood: BaseLikelihood,
    theta: Theta,
    population: str,
    luminosity: ArrayLike,
    *,
    mask: MapLike | None = None,
    whole_galaxy: bool = False,
) -> Floats:
    """dN/dL of the sources of `census`, with a row for each θ and a column for each `luminosity`
    in erg / s."""
    own = _of_model(likelihood, theta, population, mask)
    return own.densities(own.points(luminosity), whole_galaxy)


def _of_model(
    likelihood: BaseLikelihood, theta: Theta, population: str, mask: MapLike | None
) -> Population:
    if not isinstance(likelihood, BaseLikelihood):
        raise InputError(f"expected a likelihood, not {type(likelihood).__name__}")
    assembly, rows = likelihood.assembly, np.atleast_2d(likelihood.space.checked(theta))
    keys = {qualified(*key): key for key, own in assembly.components.items() if own.is_population}
    check_choice("population", population, keys)
    map_component = assembly.components[keys[population]]
    fitted, law = map_component.fitted, map_component.fitted.laws[map_component.name]
    described = _described(population, law.describe())
    region = fitted.kept if mask is None else regions.unmasked(fitted.sky, mask)
    columns = assembly.columns(rows)[:, assembly.spans[keys[population]]]
    totals = graph.Function([map_component.totals(region).number]).table(rows)[:, 0]
    if (is_outside := np.isnan(columns).any(axis=1) | ~np.isfinite(columns[:, 0] * totals)).any():
        raise InputError(
            f"θ = {rows[is_outside.argmax()].tolist()!r:.200} lies outside the model's domain. "
            "A vector holds log10 of a parameter with a LogUniform prior, and a mapping its value"
        )
    return Population(
        population,
        law,
        None if map_component.parts.has_spectrum else described["photons_per_erg"],
        type(map_component.parts.shape),
        fitted.sky.geometry,
        region,
        columns[:, 1:],
        columns[:, 0] * totals,
        fitted.exposure,
    )
