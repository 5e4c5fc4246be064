"""Plots of a population's sources by flux and by luminosity."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arguments import units as unit_names
from ..arguments.values import Floats, float_array
from ..errors import InputError
from ..results import regions
from ..results.census import has_luminosities
from ..results.fluxes import FluxUnit
from ..results.posterior import Posterior
from ..sky.maps import MapLike
from .components import chosen, color_of, legend, new_axes
from .labels import ENERGY_FLUX, FLUX

_BANDS = (0.025, 0.16, 0.5, 0.84, 0.975)


def _draw_bands(
    ax: Axes,
    posterior: Posterior,
    names: list[str],
    table_of: Callable[[str], pl.DataFrame],
    power: float,
) -> tuple[list[Any], float]:
    """The median of x^`power` y with its 68% and 95% bands. Gives the lines, and the bands' top."""
    artists: list[Any] = []
    top = 1e-300
    for name in names:
        x, *curves = table_of(name).to_numpy().T
        lowest, low, median, high, highest = np.clip(curves * x**power, 1e-300, 1e300)
        color = color_of(posterior, name)
        ax.fill_between(x, lowest, highest, color=color, alpha=0.13, linewidth=0)
        ax.fill_between(x, low, high, color=color, alpha=0.28, linewidth=0)
        artists += ax.plot(x, median, color=color)
        top = max(top, high.max())
    return artists, top


def _unit_of(posterior: Posterior, given: Any, units: str | None) -> tuple[FluxUnit, str]:
    """Erg, unless the user says otherwise, if the sky knows its photons in an erg."""
    if units is None and given is None:
        units = FluxUnit.usual(posterior.run).name
    unit = FluxUnit.of(posterior.run, given, units)
    return unit, ENERGY_FLUX if unit.name == "erg" else FLUX


def source_counts(
    posterior: Posterior,
    populations: Iterable[str] | str | None = None,
    *,
    ax: Axes | None = None,
    flux: ArrayLike | None = None,
    power: float = 2,
    catalog: ArrayLike | None = None,
    catalog_bins: int | ArrayLike = 8,
    mask: MapLike | None = None,
    units: str | None = None,
) -> Axes:
    """The source-count distribution, F^`power` dN/dF: the median, with 68% and 95% bands.

    Args:
        power: Of the flux that multiplies dN/dF.
        flux: Where to draw it.
        catalog: The fluxes of known sources in the region, in photons / cm² / s or as quantities.
            They are binned and drawn as points with 68% Poisson errors.
        catalog_bins: A number of bins, or their edges.
        mask: Another region than the one fitted.
        units: Of the axes and of `flux`: "flux" for photons / cm² / s, or "erg" for erg / cm² / s.
            If the sky has `photons_per_erg`, plain numbers in `flux` need it, and without `flux`
            the axes are in erg.
    """
    names, ax = chosen("population", populations, posterior.populations), new_axes(ax)
    unit, shown = _unit_of(posterior, flux, units)
    options: Any = {"quantiles": _BANDS, "mask": mask, "units": unit.name}
    artists, top = _draw_bands(
        ax, posterior, names, lambda name: posterior.source_counts(name, flux, **options), power
    )
    labels, floor = posterior.run.labels(names), top * 10.0 ** -(3.5 + 3 * abs(2 - power))
    if catalog is not None:
        fluxes, bins = (
            each
            if np.ndim(each) == 0 and name != "the catalog"
            else FluxUnit(posterior.run, "flux").taken(each, name) / unit.factor
            for each, name in ((catalog, "the catalog"), (catalog_bins, "catalog_bins"))
        )
        centers, heights, errors = _binned(fluxes, bins, _square_degrees(posterior, mask, names))
        heights, errors = heights * centers**power, errors * centers**power
        artists.append(ax.errorbar(centers, heights, errors, fmt="o", color="black", markersize=4))
        labels.append("catalog")
        top = max(top, np.max(heights + errors[1]))
    ax.set_ylim(floor, 8 * top)
    ax.set(xscale="log", yscale="log", xmargin=0, xlabel=f"$F$ [{shown}]")
    factor = "" if power == 0 else "F\\," if power == 1 else f"F^{{{power:g}}}\\,"
    per = "" if power == 1 else f"{shown} " if power == 2 else f"({shown})$^{{{power - 1:g}}}$ "
    ax.set_ylabel(f"${factor}dN/dF$ [{per}deg$^{{-2}}$]")
    legend(ax, artists, labels)
    return ax


def _square_degrees(posterior: Posterior, mask: MapLike | None, names: list[str]) -> float:
    parts = regions.components_in(posterior.run, posterior.likelihood, mask, slice(1), names)
    return next(parts).square_degrees


def _checked(catalog: Any) -> Floats:
    fluxes = np.ravel(catalog)
    if fluxes.size == 0 or not np.all(np.isfinite(fluxes) & (fluxes > 0)):
        raise InputError("the catalog must hold one or more fluxes, all positive")
    return fluxes


def _binned(catalog: Any, bins: Any, area: float) -> tuple[Floats, Floats, Floats]:
    """The centers, dN/dF and its errors, in the bins that hold a source."""
    from scipy.special import gammaincinv

    fluxes = _checked(catalog)
    edges = (
        bins if np.ndim(bins) else np.geomspace(0.9 * fluxes.min(), 1.1 * fluxes.max(), bins + 1)
    )
    numbers = np.histogram(fluxes, edges)[0]
    if not numbers.any():
        raise InputError("no source of the catalog lies in its bins")
    centers = np.sqrt(edges[:-1] * edges[1:])[numbers > 0]
    scale, numbers = 1 / (np.diff(edges)[numbers > 0] * area), numbers[numbers > 0]
    errors = np.array(
        [numbers - gammaincinv(numbers, 0.16), gammaincinv(numbers + 1, 0.84) - numbers]
    )
    return centers, numbers * scale, errors * scale


def cumulative_counts(
    posterior: Posterior,
    populations: Iterable[str] | str | None = None,
    *,
    ax: Axes | None = None,
    flux: ArrayLike | None = None,
    published: tuple[ArrayLike, ArrayLike] | None = None,
    catalog: ArrayLike | None = None,
    mask: MapLike | None = None,
    units: str | None = None,
) -> Axes:
    """N(> S) per square degree, or log N - log S: the median, with 68% and 95% bands.

    Args:
        flux: Where to draw it, in `units`.
        units: "flux" for photons / cm² / s, or "erg" for erg / cm² / s. The default is that of
            `source_counts`.
        published: Some fluxes and the number per square degree above each, to draw as points. The
            fluxes are in the units of the axis.
        catalog: The fluxes of known sources in the region, as for `source_counts`.
    """
    names, ax = chosen("population", populations, posterior.populations), new_axes(ax)
    unit, shown = _unit_of(posterior, flux, units)
    options: Any = {"quantiles": _BANDS, "mask": mask, "units": unit.name}
    artists, top = _draw_bands(
        ax, posterior, names, lambda name: posterior.cumulative_counts(name, flux, **options), 0
    )
    labels = posterior.run.labels(names)
    if published is not None:
        fluxes = unit.taken(published[0], "the published fluxes") / unit.factor
        per_area = "deg-2" if unit_names.is_per_area(unit_names.unit_of(published[1])) else ""
        numbers = float_array(published[1], "the published numbers", per_area)
        if fluxes.shape != numbers.shape:
            raise InputError("published needs as many numbers as fluxes")
        artists += ax.plot(fluxes, numbers, "o", color="black", markersize=4)
        labels.append("published")
        top = max(top, numbers.max())
    if catalog is not None:
        fluxes = _checked(FluxUnit(posterior.run, "flux").taken(catalog, "the catalog"))
        numbers = np.arange(fluxes.size, 0, -1) / _square_degrees(posterior, mask, names)
        artists += ax.plot(np.sort(fluxes) / unit.factor, numbers, ".", color="black", markersize=3)
        labels.append("catalog")
        top = max(top, numbers.max())
    ax.set_ylim(1e-5 * top, 3 * top)
    ax.set(xscale="log", yscale="log", xmargin=0, xlabel=f"$S$ [{shown}]")
    ax.set_ylabel("$N(>S)$ [deg$^{-2}$]")
    legend(ax, artists, labels)
    return ax


def luminosity_function(
    posterior: Posterior,
    populations: Iterable[str] | str | None = None,
    *,
    ax: Axes | None = None,
    luminosity: ArrayLike | None = None,
    power: float = 1,
    mask: MapLike | None = None,
    whole_galaxy: bool = False,
) -> Axes:
    """L^`power` dN/dL: the median, with 68% and 95% bands.

    Args:
        power: Of the luminosity that multiplies dN/dL.
    """
    known = [each["name"] for each in posterior.run.record["components"] if has_luminosities(each)]
    names, ax = chosen("luminosity function", populations, known), new_axes(ax)
    if luminosity is not None:
        luminosity = float_array(luminosity, "luminosity", unit_names.LUMINOSITY)
    options: Any = {"quantiles": _BANDS, "mask": mask, "whole_galaxy": whole_galaxy}
    artists, top = _draw_bands(
        ax,
        posterior,
        names,
        lambda n: posterior.luminosity_function(n, luminosity, **options),
        power,
    )
    ax.set_ylim(1e-6 * top, 8 * top)
    ax.set(xscale="log", yscale="log", xmargin=0, xlabel="$L$ [erg s$^{-1}$]")
    factor = "" if power == 0 else "L\\," if power == 1 else f"L^{{{power:g}}}\\,"
    unit = (
        ""
        if power == 1
        else " [erg s$^{-1}$]"
        if power == 2
        else f" [(erg s$^{{-1}}$)$^{{{power - 1:g}}}$]"
    )
    ax.set_ylabel(f"${factor}dN/dL${unit} in the {'Galaxy' if whole_galaxy else 'region'}")
    legend(ax, artists, posterior.run.labels(names))
    return ax
