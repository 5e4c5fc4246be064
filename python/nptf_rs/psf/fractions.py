"""The distribution f ρ(f) of the flux fraction in the pixel where a photon lands.

Take a point in a pixel and step back by a draw from the PSF: that places a source with a density
proportional to its f in this pixel. So every source counts equally, at any ratio of PSF to pixel.
Each f is then an integral around the pixel's outline, free of shot noise.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..arguments.values import Floats
from .profile import Profile

_SOURCES = 1 << 15
_EDGE_NODES = 10
_SMALLEST_FRACTION = 1e-12


def sample_fractions(
    profile: Profile, nside: int | None, pixel_size: float, grid_size: int | None = None
) -> tuple[Floats, Floats]:
    """Flux fractions, and weights that sum to 1. Positions in the plane are complex numbers."""
    source, corners = _placed([profile], nside, pixel_size)
    fractions = _fractions(profile, corners, pixel_size)
    weights = np.ones(_SOURCES)
    if grid_size is not None:
        # The chance that a source this many pixels away is on the grid too.
        for offset in (source.real, source.imag):
            weights *= np.maximum(0, 1 - np.abs(np.floor(offset / pixel_size)) / grid_size)
    return fractions, weights / weights.sum()


def fractions_in_bands(
    profiles: Sequence[Profile], nside: int | None, pixel_size: float
) -> tuple[Floats, Floats]:
    """Each profile's fraction in the same pixels, and how many of a source's each stands for."""
    corners = _placed(profiles, nside, pixel_size)[1]
    fractions = np.array([_fractions(profile, corners, pixel_size) for profile in profiles])
    return fractions, 1 / (_SOURCES * fractions.mean(axis=0))


def _placed(
    profiles: Sequence[Profile], nside: int | None, pixel_size: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Sources, as many from each profile, and the pixel's corners as they see them."""
    from scipy.stats import qmc

    points = qmc.Sobol(6, scramble=False).random(_SOURCES).T + 0.5 / _SOURCES
    if nside is None:
        across, up = np.full(_SOURCES, pixel_size + 0j), np.full(_SOURCES, pixel_size * 1j)
    else:
        across, up = _healpix_sides(nside, points[4], points[5])
    which, enclosed = np.divmod(points[0] * len(profiles), 1)
    radii = sum((which == i) * profile.radius(enclosed) for i, profile in enumerate(profiles))
    source = points[1] * across + points[2] * up + radii * np.exp(2j * np.pi * points[3])
    return source, [-source, across - source, across + up - source, up - source]


def _fractions(profile: Profile, corners: list[np.ndarray], pixel_size: float) -> Floats:
    is_narrow = bool(profile.enclosed(pixel_size) > 0.5)
    edges = zip(corners, corners[1:] + corners[:1], strict=True)
    fractions = sum(_triangle(profile, start, end, is_narrow) for start, end in edges)
    return np.clip(fractions, _SMALLEST_FRACTION, 1)


def _healpix_sides(nside: int, height: Floats, turn: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The sides of flat parallelograms with the diagonals and the area of random pixels."""
    import healpy

    pixels = healpy.ang2pix(nside, np.arccos(2 * height - 1), 2 * np.pi * turn)
    corners = healpy.boundaries(nside, pixels)
    first, second = corners[..., 0] - corners[..., 2], corners[..., 1] - corners[..., 3]
    length = np.linalg.norm(first, axis=1)
    along = np.sum(first * second, axis=1) / length
    aside = np.linalg.norm(np.cross(first, second), axis=1) / length
    scale = np.sqrt(healpy.nside2pixarea(nside) / (length * aside / 2))
    diagonal = along + 1j * aside
    return scale * (length - diagonal) / 2, scale * (length + diagonal) / 2


def _triangle(profile: Profile, start: np.ndarray, end: np.ndarray, is_narrow: bool) -> Floats:
    """The signed share of photons in the triangle from the source to an edge: ∫ C(r) dφ / 2π."""
    turned = start * np.conj(end - start) / np.abs(end - start)
    distance = np.maximum(np.abs(turned.imag), 1e-9 * np.abs(end - start))
    # With position = distance × sinh s along the edge, r = distance × cosh s and dφ = ds / cosh s.
    low = np.arcsinh(turned.real / distance)
    high = np.arcsinh((turned.real + np.abs(end - start)) / distance)
    foot = np.clip(0, low, high)
    # For a narrow PSF the angle is taken exactly, and only the photons that escape numerically.
    total = (np.arctan(np.sinh(high)) - np.arctan(np.sinh(low))) * is_narrow
    for node, weight in zip(*np.polynomial.legendre.leggauss(_EDGE_NODES), strict=True):
        for first, last in ((low, foot), (foot, high)):
            stretch = np.cosh(first + (last - first) * (node + 1) / 2)
            enclosed = profile.enclosed(distance * stretch) - is_narrow
            total += weight * (last - first) / 2 * enclosed / stretch
    return -np.sign(turned.imag) * total / (2 * np.pi)


def gauss_rule(fractions: Floats, weights: Floats, nodes: int) -> tuple[Floats, Floats]:
    """The few fractions and weights with the same moments in √f, by the Lanczos process.

    Nodes in f itself would neglect the wings, through which a bright source lights many pixels.
    """
    roots = np.sqrt(fractions)
    basis = [np.sqrt(weights)]
    while len(basis) < nodes:
        vector = roots * basis[-1]
        for earlier in basis + basis:
            vector -= np.sum(vector * earlier) * earlier
        size = np.sqrt(np.sum(vector**2))
        if size < 1e-6 * roots.max():
            break
        basis.append(vector / size)
    # Plain sums, as a threaded BLAS could round differently from one run to the next.
    diagonal = [np.sum(roots * vector**2) for vector in basis]
    beside = [np.sum(roots * one * other) for one, other in itertools.pairwise(basis)]
    positions, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return np.minimum(positions**2, 1), vectors[0] ** 2
