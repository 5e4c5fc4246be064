"""Choosing how finely a scene's sources are described, so that the choice cannot matter.

Each rule bounds a χ²: that which the counts could gain by telling the description from the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..likelihood.fitted_map import FittedMap
from .optics import Scale, Surface, Wings
from .survey import FLUXES, Survey

MAX_SOURCES = 100_000
# For the floor it is over the whole fit, and for a window over one source.
_FLOOR_CHI_SQUARED, _WINDOW_CHI_SQUARED = 0.01, 0.1
# While there are so few sources, the floor is lowered as far as this many counts.
_FEW_SOURCES, _LOW_FLOOR = 60, 0.5
_HIGHEST_FLOOR = 100.0
# The first cell is 0.5 of its lower edge wide, so its light's mean flux is this many edges.
_FIRST_KNOT = 1.27
_FINE_CELLS, _COARSE_CELLS = (0.02, 0.15), 0.5
# The faintest sources' window leaves out this much light, or this share of Σf² if that is wide.
_LIGHT_LEFT_OUT, _WIDE, _SQUARES_LEFT_OUT = 0.01, 11.0, 1e-3
# For the pixels' own sizes.
_MARGIN = 0.75
_WIDER = 1.5
# A faint source under the mask is smooth light if it gives the fit about this share of its Σf².
_RIM_SQUARES, _RIM_MARGIN, _NEARLY = 0.02, 0.55, 1.25
# Sites may lie this many errors of a source's position apart.
_SITE_SPACING, _MAX_SITES = 2.5, 8
# Entries of the table: what stays in a cache, and what fits in memory.
_QUICK_TABLE, _MAX_TABLE = 1e7, 3e8
# The shares of the sources that are brighter than those of each table.
_UNTABULATED = (0.15, 0.002)
_VISIBLE = 2.0
"""A source's signal to noise, squared."""


@dataclass(frozen=True)
class Resolution:
    edges: list[float]
    """Of the cells of flux. Fainter sources are smooth light, and stand-ins in the first cell."""
    radii: list[list[float]]
    """By band and cell, how many pixel sides a source's light is followed for."""
    tables: list[list[int]]
    """For each of the first cells, its table of footprints and the sites along a pixel's side."""
    first_visible: int
    rim: float
    """The sources of the first `within_rim` cells are sought only so far under the mask."""
    within_rim: int
    last_likely: int
    """Brighter cells are sought no farther under the mask than this one."""
    sources: float
    """How many to expect."""

    @property
    def knots(self) -> Floats:
        """In each cell, ΣS² / ΣS."""
        edges = np.array(self.edges)
        return 2 / 3 * np.diff(edges**3) / np.diff(edges**2)

    @property
    def fluxes(self) -> Floats:
        return np.convolve(self.edges, [0.5, 0.5], "valid")


def resolution_for(
    survey: Survey, maps: Sequence[FittedMap], surface: Surface, scales: Sequence[Scale]
) -> Resolution:
    """The windows are for the widest PSFs, and the sites for the sharpest."""
    floor = _floor(survey)
    numbers = np.quantile(survey.numbers_above(floor), [0.5, 0.9], axis=0)
    if numbers[0, 0] > MAX_SOURCES:
        raise InputError(
            f"an exact fit would need {numbers[0, 0]:,.0f} sources above {floor:.2g} counts, and "
            f"the limit is {MAX_SOURCES:,}: fit a smaller region, or give exact=False"
        )

    def flux_at(number: float) -> float:
        return max(floor, FLUXES[np.argmin(np.append(numbers[1, :-1], 0) > number)])

    # Under the mask, a source can be far brighter than any pixel shows.
    top = max(30 * survey.brightest, 100 * floor)
    likely = min(max(flux_at(0.02), survey.brightest), top)
    edges = _edges(floor / _FIRST_KNOT, likely, top, survey.information)
    wings = [Wings(one, surface, own.most) for one, own in zip(maps, scales, strict=True)]
    sigma = min(Wings(one, surface, own.least).sigma for one, own in zip(maps, scales, strict=True))
    needed = [_needed_radii(survey, band, own, edges[1:]) for band, own in enumerate(wings)]
    radii = np.array(
        [_windows(*own) for own in zip(wings, needed, survey.concentrations, strict=True)]
    )
    rim = max(float(own.radius_for_squares(_RIM_SQUARES * own.squares)) for own in wings)
    photons = edges[1:] ** 2 * survey.information / (1 + edges[1:] * survey.information)
    sites = np.ceil(np.sqrt(3 + photons) / (_SITE_SPACING * sigma))
    lit = [np.count_nonzero(one.sky.counts[one.kept]) for one in maps]
    entries = sites**2 * (np.pi * np.dot(lit, radii**2) + maps[0].sky.n_pixels)
    is_affordable = (sites <= _MAX_SITES) & (
        entries <= np.clip(4 * entries[0], _QUICK_TABLE, _MAX_TABLE)
    )
    ends = [
        np.sum(is_affordable & (edges[:-1] <= flux_at(share * numbers[0, 0])))
        for share in _UNTABULATED
    ]
    tables: list[list[int]] = []
    for table, end in enumerate(sorted(set(ends) - {0})):
        radii[:, len(tables) : end] = radii[:, [end - 1]]
        tables += [[table, max(int(sites[end - 1]), 1)]] * (end - len(tables))
    # Few sizes of window keep the sums over the sources' pixels few.
    first = radii[:, [max(len(tables) - 1, 0)]]
    steps = np.ceil(np.log(radii / first) / np.log(_WIDER) - 1e-9)
    radii[:, len(tables) :] = (first * _WIDER**steps)[:, len(tables) :]
    return Resolution(
        edges.tolist(),
        radii.tolist(),
        tables,
        int(np.sum(edges[1:] ** 2 * survey.information < _VISIBLE)),
        rim + _RIM_MARGIN,
        int(np.sum(np.max(needed, axis=0)[: len(tables)] <= _NEARLY * rim)),
        int(np.sum(edges[1:-1] < likely)),
        float(numbers[0, 0]),
    )


def _floor(survey: Survey) -> float:
    """Below it only ΣS and ΣS² are kept, so the first error is in the counts' third moment."""
    fluxes = FLUXES[FLUXES <= _HIGHEST_FLOOR]
    errors = survey.lights[..., 1:] @ (FLUXES[:, None] * np.maximum(fluxes - FLUXES[:, None], 0))
    squares = np.einsum("def,eg,dgf->f", errors, survey.skewness, errors) / len(errors)
    is_safe = (squares <= _FLOOR_CHI_SQUARED) & (fluxes**2 * survey.information <= 1)
    safe = fluxes[: max(np.argmin(np.append(is_safe, False)), 1)]
    is_cheap = [np.median(survey.numbers_above(flux)[:, 0]) <= _FEW_SOURCES for flux in safe]
    return float(safe[is_cheap & (safe >= _LOW_FLOOR)].min(initial=safe[-1]))


def _edges(lowest: float, likely: float, top: float, information: float) -> Floats:
    """Where there are sources, a cell is narrower than the error of one's flux."""
    edges = [lowest]
    while (flux := edges[-1]) < top:
        width = np.clip(0.6 * np.sqrt(flux + 1 / information) / flux, *_FINE_CELLS)
        edges.append(flux + max(lowest / 2, flux * (width if flux < likely else _COARSE_CELLS)))
    return np.array(edges)


def _needed_radii(survey: Survey, band: int, wings: Wings, fluxes: Floats) -> Floats:
    signals = (survey.shares[band] * fluxes) ** 2 + 1e-300
    return wings.radius_for_squares(_WINDOW_CHI_SQUARED * survey.darkest[band] / signals)


def _windows(wings: Wings, needed: Floats, concentration: float) -> Floats:
    """The light beyond them is spread as the population's mean is."""
    if wings.is_perfect:
        return np.full(needed.size, 0.1)
    least = max(
        float(wings.radius_for_squares(_SQUARES_LEFT_OUT * concentration)),
        min(wings.radius_for_light(_LIGHT_LEFT_OUT), _WIDE),
    )
    return np.maximum(needed, least) + _MARGIN
