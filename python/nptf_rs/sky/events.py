"""Maps from a list of events, and from the tables of a detector that turns with the Earth."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import check_choice, warn
from ..arguments.units import ANGLE, AREA, ENERGY, EXPOSURE, TIME, unit_of
from ..arguments.values import Floats, energy_edges, float_array, number
from ..errors import InputError
from . import frames
from .geometry import Geometry
from .maps import geometry_of
from .skymap import SkyMap
from .spectral import in_band, shares_of_band

# A function of the declination is averaged over so many points along each side of a pixel.
_POINTS = 4
_FEWEST_EVENTS, _HIGHEST_LOG = 10, 21


@keeps_doubts()
def bin_events(lon: ArrayLike, lat: ArrayLike, pixels: Any, *, frame: str = "galactic") -> SkyMap:
    """The number of events in each pixel. Those that fall outside an image are left out.

    Args:
        lon, lat: In degrees. In the "equatorial" frame they are right ascension and declination.
        pixels: An nside, or a `Sky` or a map to take the pixels from.
        frame: That of the positions, and of pixels that do not state their own.
    """
    check_choice("frame", frame, frames.FRAMES)
    lon, lat = _angles(lon, "longitudes", 720), _angles(lat, "latitudes", 90)
    if lon.size != lat.size:
        raise InputError(f"there are {lon.size:,} longitudes, but {lat.size:,} latitudes")
    geometry = _placed(pixels, frame)
    places = geometry.pixels_at(frames.directions(lon, lat) @ frames.rotation(frame))
    _question_positions(lon, lat, geometry, frame)
    if lon.size and places.max() < 0:
        raise InputError(f"no event falls on these pixels: are the positions {frame} ones?")
    counts = np.bincount(places[places >= 0], minlength=geometry.size).astype(float)
    return SkyMap(np.where(geometry.is_off_sky(), np.nan, counts), geometry, geometry.is_off_sky())


@keeps_doubts()
def scrambled(declinations: ArrayLike, pixels: Any, *, smoothing: float = 0.0) -> SkyMap:
    """The mean counts in each pixel if every event had a random right ascension.

    That is the background of a detector whose acceptance depends only on the declination. It holds
    the mean of any sources too, so let its norm float.

    Args:
        declinations: Of all the events, in degrees.
        pixels: An nside, which is then equatorial, or a `Sky` or a map to take the pixels from.
        smoothing: Events within so many degrees of declination are averaged. Use it where a ring
            of pixels holds few events.
    """
    ordered, geometry = np.sort(_angles(declinations, "declinations", 90)), _placed(pixels)
    _question_unit(ordered, geometry)
    if (smoothing := number(smoothing, "smoothing", unit=ANGLE)) < 0:
        raise InputError(f"smoothing cannot be negative: {smoothing}")
    reach = max(smoothing, np.degrees(geometry.side) / _POINTS)

    def density(declination: Floats) -> Floats:
        low, high = np.maximum(declination - reach, -90), np.minimum(declination + reach, 90)
        events = np.searchsorted(ordered, high, side="right") - np.searchsorted(ordered, low)
        return events / (2 * np.pi * (np.sin(np.radians(high)) - np.sin(np.radians(low))))

    return _by_declination(density, geometry, geometry.solid_angles(), None)


@keeps_doubts()
def exposure_by_declination(
    pixels: Any,
    areas: ArrayLike,
    energies: ArrayLike,
    declinations: ArrayLike,
    live_time: float,
    *,
    spectrum: Any = 2.0,
    band: Any = None,
) -> SkyMap:
    """The exposure in cm² s, for the flux of a spectrum in a band.

    Args:
        pixels: As for `scrambled`. One that lies beyond the table has an exposure of 0.
        areas: The effective area in cm², with a row for each bin of energy and a column for each
            bin of declination.
        energies, declinations: The edges of those bins, in GeV and degrees.
        live_time: In seconds.
        spectrum: As for `photons_per_erg`.
        band: The energies between which the flux is counted. By default they are the table's
            ends. Events of every energy in the table count, whatever the band.
    """
    table, geometry = float_array(areas, "the effective areas", AREA), _placed(pixels)
    edges = np.array(energy_edges(float_array(energies, "energies", ENERGY).tolist(), "energies"))
    if unit_of(energies) is None:
        _refuse_logarithms(edges)
    borders = _angles(declinations, "declinations", 90)
    _question_unit(borders, geometry)
    if table.shape != (edges.size - 1, borders.size - 1):
        raise InputError(
            f"{edges.size} edges of energy and {borders.size} of declination need "
            f"{edges.size - 1} × {borders.size - 1} effective areas, not the shape {table.shape}"
        )
    if not np.all(np.isfinite(table) & (table >= 0)):
        raise InputError("the effective areas must be finite and not negative")
    if borders[0] > borders[-1]:
        borders, table = borders[::-1], table[:, ::-1]
    if np.any(np.diff(borders) <= 0):
        raise InputError("the edges of declination must all rise, or all fall")
    shares = shares_of_band(spectrum, edges[:-1], edges[1:], edges[[0, -1]], "the table")
    if band is not None:
        shares *= in_band(spectrum, edges[[0, -1]], "energies") / in_band(spectrum, band, "band")
    values = np.pad(shares @ table, 1) * number(live_time, "live_time", positive=True, unit=TIME)
    return _by_declination(lambda own: values[np.searchsorted(borders, own)], geometry, 1, EXPOSURE)


def _by_declination(
    function: Callable[[Floats], Floats], geometry: Geometry, factors: Any, unit: str | None
) -> SkyMap:
    pixels, pole = np.arange(geometry.size), frames.rotation("equatorial")[2]
    total, off_sky = np.zeros(geometry.size), geometry.is_off_sky()
    for across, up in itertools.product(range(_POINTS), repeat=2):
        sines = np.nan_to_num(geometry.cell_vectors(pixels, across, up, _POINTS) @ pole)
        total += function(np.degrees(np.arcsin(np.clip(sines, -1, 1))))
    return SkyMap(np.where(off_sky, np.nan, total * factors / _POINTS**2), geometry, off_sky, unit)


def _placed(pixels: Any, frame: str = "equatorial") -> Geometry:
    return replace(geometry_of(pixels, frame=frame), origin=None)


def _question_positions(lon: Floats, lat: Floats, geometry: Geometry, frame: str) -> None:
    """As degrees, radians all lie in one small patch."""
    could_be = np.all((np.abs(lat) < 1.001 * np.pi / 2) & (np.abs(lon) < 2.001 * np.pi))
    if not could_be or lon.size < _FEWEST_EVENTS:
        return
    patch = np.radians(np.ptp(lon)) * np.radians(np.ptp(lat)) / (geometry.size * geometry.side**2)
    others = frames.directions(np.degrees(lon), np.degrees(lat)) @ frames.rotation(frame)
    if 0 < patch < 0.01 and np.mean(geometry.pixels_at(others) >= 0) > 0.5:
        warn(
            f"all {lon.size:,} events lie in one small patch near (0°, 0°), but as radians they "
            "would spread over the map. They must be in degrees, or be quantities"
        )


def _refuse_logarithms(edges: Floats) -> None:
    steps = np.diff(edges)
    if steps.size >= 4 and edges[-1] < _HIGHEST_LOG and np.ptp(steps) < 0.02 * steps.mean():
        raise InputError(
            f"the energies rise evenly from {edges[0]:g} to {edges[-1]:g}, as logarithms would. If "
            "they are log10(E / GeV), give 10 ** energies, and if not, give them with their unit"
        )


def _question_unit(declinations: Floats, geometry: Geometry) -> None:
    widest = np.abs(declinations).max(initial=0)
    if geometry.nside is not None and 0.5 < widest < 1.001 * np.pi / 2:
        warn(
            f"the map is of the whole sky, but no declination is beyond ±{widest:.3g}°. They must "
            "be in degrees, and not sines or radians"
        )


def _angles(given: ArrayLike, name: str, limit: float) -> Floats:
    angles = float_array(given, f"the list of {name}", ANGLE).ravel()
    if np.any(bad := ~(np.abs(angles) <= limit)):
        raise InputError(
            f"the {name} must be degrees between -{limit} and {limit}, but entry {bad.argmax()} is "
            f"{angles[bad.argmax()]:g}"
        )
    return angles
