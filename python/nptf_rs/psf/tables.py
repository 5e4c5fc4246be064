"""PSF tables, and the profiles that they are made from."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.units import ANGLE, in_unit, unit_of
from ..arguments.values import Floats, Integers, float_array, frozen, number, whole_number
from ..errors import InputError
from ..sky.geometry import Geometry
from .fractions import gauss_rule, sample_fractions
from .profile import Profile
from .scatter import Grid, Sphere

NODES = 8
MAX_NODES = 64


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PSF:
    """A table of flux fractions f, with weights df ρ(f) / f.

    These are NPTFit's `f_ary` and `df_rho_div_f_ary`. `PSF()` is a perfect instrument.

    Args:
        fractions: Shares of a source's flux, from 0 to 1.
        weights: For each, the mean number of pixels that get it.
    """

    fractions: Floats
    weights: Floats
    nside: int | None = None
    pixel_size: float | None = None
    profile: Profile | None = None
    scale: Any = None
    """The prior of a factor on its width, if that floats. All else is for a factor of 1."""

    def __init__(self, fractions: ArrayLike = (1.0,), weights: ArrayLike = (1.0,)) -> None:
        f = float_array(fractions, "the list of PSF fractions").ravel()
        w = float_array(weights, "the list of PSF weights").ravel()
        if f.size != w.size:
            raise InputError(f"the PSF table has {f.size} fractions but {w.size} weights")
        if not np.all((f >= 0) & (f <= 1)):
            raise InputError("the PSF's flux fractions must lie between 0 and 1")
        if not (np.all(np.isfinite(w) & (w >= 0)) and np.any(f * w > 0)):
            raise InputError("the PSF's weights must be finite, not negative, and not all zero")
        vars(self).update(fractions=f, weights=w)

    def moment(self, order: float) -> float:
        """The mean of Σ f^`order` over pixels: the chance that so many photons share a pixel.

        Args:
            order: A number of photons.
        """
        return float(np.sum(self.weights * self.fractions ** (order + 1)))

    def scaled(self, scale: Any) -> "PSF":
        """The same PSF, `scale` times as wide.

        With a prior, the factor is the parameter `psf.scale`. Only an exact fit can find it, so
        `sample` makes one. It spreads the sources' light, while smooth formulas keep this PSF.

        Args:
            scale: A number, or a prior between 0.2 and 5.
        """
        if self.profile is None:
            raise InputError(
                "this PSF is only a table: to be scaled, it must be made from a profile"
            )
        if self.scale is not None:
            raise InputError(f"this PSF is scaled already, by {self.scale}")
        if hasattr(scale, "__float__") or isinstance(scale, str | None):
            return self.widened(number(scale, "the PSF's scale", positive=True))
        other = copy.copy(self)
        vars(other)["scale"] = scale
        return other

    def widened(self, factor: float) -> "PSF":
        """By a fixed factor, in place of any that floats."""
        profile: Any = self.profile
        nodes = max(self.fractions.size, NODES)
        return _tabulated(profile.scaled(factor), self.nside, self.pixel_size, nodes)

    @property
    def lights_several_pixels(self) -> bool:
        """Whether a source can light more than one pixel."""
        return bool(np.any((self.fractions * self.weights > 0) & (self.fractions < 1)))

    def as_lists(self) -> tuple[list[float], list[float]]:
        return self.fractions.tolist(), self.weights.tolist()

    def surface(self, shape: tuple[int, ...], nest: bool) -> Sphere | Grid:
        if self.nside is not None:
            return Sphere(self.nside, Geometry.healpix(self.nside, nest).nest)
        if len(shape) != 2:
            raise InputError("to scatter photons on a grid, give the counts as a 2-D array")
        return Grid(shape, np.radians(self.pixel_size or 0.0))

    def zones(self, geometry: Geometry) -> list[tuple["PSF", Any]]:
        """Each one's PSF, and whether each flat pixel is in it."""
        return [(self, np.ones(geometry.size, dtype=bool))]

    def of_zone(self, number: int) -> "PSF":
        """By its place in `zones`."""
        return self

    def zone_numbers(self, geometry: Geometry, kept: Any) -> Integers | None:
        """Each pixel's place in `zones`, if there are several. Those of `kept` must have one."""
        return None

    def wings(self, radius: float) -> "PSF":
        """For smoothing alone: the same with only the photons outside a radius, in radians."""
        other = copy.copy(self)
        vars(other)["profile"] = self.profile and self.profile.wings(radius)
        return other

    def spread(self, values: Floats, nest: bool) -> Floats:
        if self.profile is None:
            raise InputError("this PSF is only a table: smoothing needs one made from a profile")
        return self.surface(values.shape, nest).smooth(values, self.profile)

    def smooth(self, values: Floats, nest: bool, keeps_edges: bool = False) -> Floats:
        """NaN stays NaN, and shines like the pixels beside it. With `keeps_edges`, so does the sky
        past a grid's edge."""
        known = ~np.isnan(values)
        smooth = self.spread(np.where(known, values, 0.0), nest)
        if keeps_edges or not known.all():
            whole = 1.0 if keeps_edges or self.nside else self.spread(np.ones(values.shape), nest)
            share = np.maximum(self.spread(known.astype(float), nest), 1e-300)
            smooth = np.where(known, smooth * whole / share, np.nan)
        # Ringing must not make a template negative.
        return smooth if np.any(values < 0) else np.maximum(smooth, 0)

    def check_fits(self, geometry: Geometry) -> None:
        size = np.degrees(np.sqrt(geometry.pixel_area or 0.0))
        if self.nside not in (None, geometry.nside):
            raise InputError(
                f"the PSF is for nside {self.nside}, but the map has {geometry.describe()}"
            )
        if self.pixel_size is not None and abs(self.pixel_size / size - 1) > 0.02:
            raise InputError(
                f"the PSF is for pixels of {self.pixel_size:g}°, but the map's are {size:.4g}°"
            )

    def __repr__(self) -> str:
        made_for = f", nside {self.nside}" if self.nside else ""
        made_for += f", pixels of {self.pixel_size:g}°" if self.pixel_size else ""
        return self._described(f"{self.fractions.size} nodes{made_for}")

    def _described(self, words: str) -> str:
        scale = "" if self.scale is None else f", scaled by {self.scale}"
        return f"PSF({words}, Σf² = {self.moment(2):.4g}{scale})"


def from_function(
    density: Callable[[Any], Any],
    max_radius: float,
    *,
    nside: int | None = None,
    pixel_size: float | None = None,
    nodes: int = NODES,
) -> PSF:
    """For any `density(radius)` per solid angle, in any normalisation, cut at `max_radius`.

    Args:
        density: A function of an array of radii in degrees.
    """
    if (nside is None) == (pixel_size is None):
        raise InputError("give a PSF either nside (HEALPix) or pixel_size (a square grid)")
    nodes = whole_number(nodes, "nodes", 1, MAX_NODES)
    if nside is not None:
        nside = Geometry.healpix(nside).nside
    else:
        pixel_size = number(pixel_size, "pixel_size", positive=True, unit=ANGLE)
    reach = np.radians(number(max_radius, "max_radius", positive=True, unit=ANGLE))
    profile = Profile.of(lambda radius: density(np.degrees(radius)), reach, nside is not None)
    return _tabulated(profile, nside, pixel_size, nodes)


def _tabulated(profile: Profile, nside: int | None, pixel_size: float | None, nodes: int) -> PSF:
    side = Geometry.healpix(nside).side if nside else np.radians(pixel_size or 0.0)
    fractions, shares = gauss_rule(*sample_fractions(profile, nside, side), nodes)
    psf = PSF(fractions, frozen(shares / fractions**2))
    vars(psf).update(nside=nside, pixel_size=pixel_size, profile=profile)
    return psf


def gaussian(
    sigma: float, *, nside: int | None = None, pixel_size: float | None = None, nodes: int = NODES
) -> PSF:
    """For exp(-r² / 2σ²).

    Args:
        sigma: In degrees.
    """
    sigma = number(sigma, "sigma", positive=True, unit=ANGLE)
    return from_function(
        lambda radius: np.exp(-0.5 * (radius / sigma) ** 2),
        min(8 * sigma, 180),
        nside=nside,
        pixel_size=pixel_size,
        nodes=nodes,
    )


def king(
    sigma: float | None = None,
    gamma: float | None = None,
    *,
    core_radius: float | None = None,
    slope: float | None = None,
    half_energy_width: float | None = None,
    max_radius: float = 180.0,
    nside: int | None = None,
    pixel_size: float | None = None,
    nodes: int = NODES,
) -> PSF:
    """For (1 + r² / 2γσ²)^-γ, which X-ray astronomers write as (1 + (r / `core_radius`)²)^-`slope`.

    Args:
        sigma, core_radius, half_energy_width: Give one, in degrees. The last is the diameter of
            the circle that holds half of the photons.
        gamma, slope: Two names for one number. With `half_energy_width` it is 2 by default.
    """
    widths = {"sigma": sigma, "core_radius": core_radius, "half_energy_width": half_energy_width}
    given = [name for name, value in widths.items() if value is not None]
    powers = [value for value in (gamma, slope) if value is not None]
    powers = powers or [2.0] * (half_energy_width is not None)
    if len(given) != 1 or len(powers) != 1:
        raise InputError(
            "a King PSF needs one of sigma, core_radius and half_energy_width, and gamma or slope"
        )
    width, power = number(widths[given[0]], given[0], positive=True, unit=ANGLE), _power(powers[0])
    if half_energy_width is not None:
        width = _core_radius(width / 2, power, number(max_radius, "max_radius", unit=ANGLE))
    density = _king_density(width if sigma is not None else width / np.sqrt(2 * power), power)
    return from_function(density, max_radius, nside=nside, pixel_size=pixel_size, nodes=nodes)


def double_king(
    core_fraction: float,
    sigmas: Sequence[float],
    gammas: Sequence[float],
    *,
    max_radius: float = 180.0,
    nside: int | None = None,
    pixel_size: float | None = None,
    nodes: int = NODES,
) -> PSF:
    """For a core and a tail, each a normalised King function, as in Fermi's response.

    Args:
        core_fraction: The core's share of the photons.
        sigmas: Of the core and the tail, in degrees.
        gammas: The slopes of the core and the tail.
    """
    if not 0 <= number(core_fraction, "core_fraction") <= 1:
        raise InputError(f"core_fraction must lie between 0 and 1, not {core_fraction}")
    sigmas = in_unit(sigmas, ANGLE, "sigmas")
    if np.shape(sigmas) != (2,) or np.shape(gammas) != (2,):
        raise InputError("sigmas and gammas each need two values: the core's and the tail's")
    core, tail = map(_king_density, sigmas, gammas)
    return from_function(
        lambda radius: core_fraction * core(radius) + (1 - core_fraction) * tail(radius),
        max_radius,
        nside=nside,
        pixel_size=pixel_size,
        nodes=nodes,
    )


def from_profile(
    radii: ArrayLike,
    densities: ArrayLike,
    *,
    nside: int | None = None,
    pixel_size: float | None = None,
    nodes: int = NODES,
) -> PSF:
    """For densities per solid angle at rising radii. The PSF ends at the last radius.

    Args:
        radii: In degrees.
        densities: Per solid angle, in any normalisation.
    """
    density, reach = _interpolated(radii, densities)
    return from_function(density, reach, nside=nside, pixel_size=pixel_size, nodes=nodes)


def for_smoothing(radii: Floats, densities: Floats, geometry: Geometry) -> PSF:
    """`from_profile` without the table, which is slow to make."""
    (density, reach), psf = _interpolated(radii, densities), PSF()
    profile = Profile.of(lambda r: density(np.degrees(r)), np.radians(reach), bool(geometry.nside))
    vars(psf).update(nside=geometry.nside, pixel_size=np.degrees(geometry.side), profile=profile)
    return psf


def like_a_gaussian(table: PSF, geometry: Geometry) -> PSF:
    """For simulations: the Gaussian that has a bare table's Σf² on square pixels."""
    from scipy.special import erf

    # The pixel's side over 2σ, and the chance that two photons share a pixel.
    ratios = np.geomspace(1e-3, 1e4, 400)
    chances = (erf(ratios) + np.expm1(-(ratios**2)) / (ratios * np.sqrt(np.pi))) ** 2
    ratio = np.exp(np.interp(table.moment(2) / table.moment(1), chances, np.log(ratios)))
    sigma = np.degrees(geometry.side) / (2 * ratio)
    radii = np.linspace(0, min(6 * sigma, 180), 200)
    return for_smoothing(radii, np.exp(-0.5 * (radii / sigma) ** 2), geometry)


def _interpolated(radii: ArrayLike, densities: ArrayLike) -> tuple[Callable[[Any], Any], float]:
    """The density at any radius, and the last radius."""
    from scipy.interpolate import PchipInterpolator

    # The densities' own unit drops out.
    r = float_array(radii, "radii", ANGLE)
    density = float_array(densities, "densities", unit_of(densities) or "")
    if r.ndim != 1 or r.shape != density.shape or r.size < 2:
        raise InputError("a PSF profile needs two or more radii, and a density for each")
    if not (np.isfinite(r).all() and r[0] >= 0 and np.all(np.diff(r) > 0)):
        raise InputError("a PSF profile's radii must be finite, not negative, and rising")
    if not np.all(np.isfinite(density) & (density >= 0)):
        raise InputError("a PSF profile's densities must be finite and not negative")
    curve = PchipInterpolator(r, density)
    return lambda radius: np.maximum(curve(np.maximum(radius, r[0])), 0), r[-1]


def _power(gamma: Any) -> float:
    if number(gamma, "gamma") <= 1:
        raise InputError(f"a King function needs gamma above 1, not {gamma}")
    return float(gamma)


def _core_radius(half_radius: float, slope: float, max_radius: float) -> float:
    """That of the King function, cut at `max_radius`, that has half its light in `half_radius`."""
    from scipy.optimize import brentq

    def excess(log_core: float) -> float:
        squares = np.square([half_radius, max_radius]) / np.exp(2 * log_core)
        inner, whole = np.expm1((1 - slope) * np.log1p(squares))
        return inner / whole - 0.5

    ends = np.log(half_radius) + np.array([-12, 8])
    if excess(ends[0]) * excess(ends[1]) >= 0:
        raise InputError(
            f"no King function of slope {slope:g} that ends at {max_radius:g}° has that "
            "half_energy_width"
        )
    return float(np.exp(brentq(excess, *ends)))


def _king_density(sigma: float, gamma: float) -> Callable[[Floats], Floats]:
    sigma = number(sigma, "sigma", positive=True, unit=ANGLE)
    gamma = _power(gamma)
    height = (1 - 1 / gamma) / (2 * np.pi * sigma**2)
    return lambda radius: height * (1 + (radius / sigma) ** 2 / (2 * gamma)) ** -gamma
