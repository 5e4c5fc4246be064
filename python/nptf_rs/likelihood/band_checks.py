"""Warning of, or refusing, what would spoil the fit of several energy bands."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _core
from ..arguments.values import Floats, Integers
from ..errors import InputError, TooBrightError
from ..model import Shared, graph
from ..model.over_distances import OverDistances
from ..model.parameters import ParameterSpace
from ..model.part import Slot
from ..sky.geometry import HOW_TO_RESAMPLE, check_same_pixels
from .fitted_map import LAW_PROBES, FittedMap
from .map_component import MapComponent, by_population

MAX_CONTRASTS = (12.0, 2.0)
"""With one spectrum and with two, the ratio of the bands' Σf² up to which the bias is small."""

Placements = Mapping[tuple[str, str], MapComponent]
_PROBES = 3
_ROUNDING = 1e-5


def check_same_pixelisation(maps: Mapping[str, FittedMap]) -> None:
    (first, one), *others = maps.items()
    for name, other in others:
        pair, own, theirs = f"the bands {first} and {name}", one.sky.geometry, other.sky.geometry
        check_same_pixels(theirs, own, f"with the same sources, the band {name}", first)
        if own.nest != theirs.nest:
            raise InputError(f"one of {pair} is in RING order and one in NESTED. {HOW_TO_RESAMPLE}")
        if not math.isclose(own.side, theirs.side, rel_tol=1e-3):
            raise InputError(f"{pair} have pixels of different size. {HOW_TO_RESAMPLE}")


def caution_about_spectra(others: Sequence[str]) -> str | None:
    """`others` are the populations whose spectra are past the two that the kernel can hold."""
    if not others:
        return None
    return (
        "The likelihood holds two spectra at most, since each multiplies a pixel's cost by its "
        f"count. It takes {' and '.join(others)} for smooth light, so only an exact fit is right."
    )


def check_affordable(counts: Floats, pixels: Integers, spectra: int) -> None:
    limit, place = _core.MAX_BAND_COUNTS[spectra - 1], counts.argmax()
    if counts[place] > limit:
        others = int(np.sum(counts > limit)) - 1
        raise TooBrightError(
            f"pixel {pixels[place]} has {counts[place]:,.0f} counts over all bands"
            + (f" (and {others:,} more have too many)" if others else "")
            + f", above the limit of {limit:,} for the same sources with "
            + ("one spectrum: mask it" if spectra == 1 else "two spectra: mask it, or use one")
        )


def check_parameters_are_shared(components: Placements) -> None:
    for name, holders in by_population(components).items():
        (first, one), *others = holders.items()
        for band, other in others:
            roles = [{role for role in own.slots if role[0] != "spectrum"} for own in (one, other)]
            if roles[0] != roles[1]:
                raise _unlike(name, first, band, "parameters")
            for role in (role for role in one.slots if role in roles[0]):
                if one.slots[role].name != other.slots[role].name:
                    raise InputError(
                        f"the same sources need the same parameters in every band, but "
                        f"{one.slots[role].name} and {other.slots[role].name} are separate: "
                        f"add {name!r} to `shared`"
                    )


def _unlike(name: str, first: str, second: str, part: str) -> InputError:
    return InputError(
        f"the population {name} has other {part} in the band {second} than in {first}, so its "
        "sources cannot be the same. Only its spectrum may differ"
    )


def check_populations_agree(components: Placements, space: ParameterSpace) -> None:
    """Laws and shapes are compared by their values, since they may hold maps and functions."""
    for name, holders in by_population(components).items():
        if len(holders) == 1:
            continue
        formulas: list[Any] = []
        for own in holders.values():
            amplitude, columns = own.at_brightness(1.0)
            numbers = own.numbers(None, own.fitted.sky.exposure[own.pixels] / own.fitted.exposure)
            law = own.law
            if isinstance(spread := law, OverDistances):
                # Each band's layers are for its own unmasked pixels.
                law, columns = spread.law, spread.at_one_distance(columns)
            formulas += [law.density(columns, LAW_PROBES), amplitude * numbers]
        function = graph.Function(formulas)
        for theta in space.probes(_PROBES):
            values = function(theta)
            bands = list(zip(holders.values(), values[::2], values[1::2], strict=True))
            for one, other in itertools.combinations(bands, 2):
                _, *common = np.intersect1d(one[0].pixels, other[0].pixels, True, True)
                pairs = {
                    "values of its law": (one[1], other[1]),
                    "values of its template": (one[2][common[0]], other[2][common[1]]),
                }
                for part, pair in pairs.items():
                    if not np.allclose(*pair, rtol=_ROUNDING, atol=0, equal_nan=True):
                        raise _unlike(name, one[0].map_name, other[0].map_name, part)


def caution_about_psfs(maps: Mapping[str, FittedMap], spectra: int) -> str | None:
    moments = {name: one.psf.moment(2) for name, one in maps.items() if one.populations}
    widest, sharpest = (pick(moments, key=moments.__getitem__) for pick in (min, max))
    contrast, limit = moments[sharpest] / moments[widest], MAX_CONTRASTS[spectra - 1]
    if contrast <= limit:
        return None
    return (
        f"The PSF of the band {sharpest} is {contrast:.3g} times as concentrated as that of "
        f"{widest}. With unequal PSFs the likelihood is approximate, and with "
        f"{('one spectrum', 'two spectra')[spectra - 1]} its bias is known to be small only up to "
        f"{limit:g} times: make the fit exact, or use larger pixels or fewer bands."
    )


def overlap_of_sources(maps: Mapping[str, FittedMap], shared: Collection[str]) -> str | None:
    """In words, if two bands see one population's sources."""
    for (first, one), (second, other) in itertools.combinations(maps.items(), 2):
        for name in (name for name in one.populations if name in other.populations):
            own, theirs = (
                {s.name for s in each.model[name].slots(name).values() if is_common(s, shared)}
                for each in (one, other)
            )
            if own & theirs and _overlap(one, other):
                return (
                    f"the bands {first} and {second} overlap on the sky and share the population "
                    f"{name}"
                )
    return None


def is_common(slot: Slot, shared: Collection[str]) -> bool:
    """Whether it is one parameter in every map."""
    return isinstance(slot.value, Shared) or slot.name in shared


def _overlap(one: FittedMap, other: FittedMap) -> bool:
    own, theirs = one.sky.geometry, other.sky.geometry
    if not all(each.nside or each.wcs for each in (own, theirs)):
        return own.size == theirs.size and bool(np.any(one.kept & other.kept))
    fine, coarse = sorted((one, other), key=lambda each: each.sky.pixel_area)
    directions = fine.sky.geometry.galactic_vectors(np.flatnonzero(fine.kept))
    return bool(np.append(coarse.kept, False)[coarse.sky.geometry.pixels_at(directions)].any())
