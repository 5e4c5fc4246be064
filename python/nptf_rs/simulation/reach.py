"""Which pixels' sources can light the fitted ones, and with how much of their PSF."""

import numpy as np

from ..arguments.values import Flags, Floats, Integers
from ..psf.tables import PSF
from ..sky import Sky
from ..sky.geometry import Geometry

_NEGLIGIBLE = 1e-6


def reach_of(psf: PSF) -> float:
    """In radians."""
    return float(psf.profile.radius(1 - _NEGLIGIBLE)) if psf.profile else 0.0


def around(geometry: Geometry, kept: Flags, reach: float) -> Integers:
    """The rising HEALPix pixels of a cap that holds all within `reach` of the `kept` ones."""
    import healpy

    vectors = np.array(healpy.pix2vec(geometry.nside, np.flatnonzero(kept), geometry.nest))
    center = vectors.mean(axis=1) + np.array([0, 0, 1e-9])
    center /= np.linalg.norm(center)
    radius = np.arccos(np.clip(center @ vectors, -1, 1).min()) + 3 * healpy.max_pixrad(
        geometry.nside
    )
    # The reach is taken as a chord, which is shorter than its arc.
    radius += 2 * np.arcsin(min(reach / 2, 1))
    return np.sort(healpy.query_disc(geometry.nside, center, min(radius, 4), nest=geometry.nest))


def least_shares(sky: Sky, psf: PSF, pixels: Integers, kept: Flags) -> Floats:
    """The share of a source's photons that fall short of every `kept` pixel, wherever it lies in
    its own. It is 1 where less than a millionth of them could get there."""
    if psf.profile is None:
        return np.where(kept[pixels], 0.0, 1.0)
    from scipy.spatial import KDTree

    surface = psf.surface(sky.shape, sky.nest)
    reach = reach_of(psf)
    masked, shares = np.flatnonzero(~kept[pixels]), np.where(kept[pixels], 0.0, 1.0)
    fitted, points = surface.centers(np.flatnonzero(kept)), surface.centers(pixels[masked])
    # A chord is shorter than its arc, so this too falls short of the true distance.
    width = 2 * surface.pixel_radius
    # Most of a sky lies far outside the box around the fitted pixels, and needs no search.
    low, high = fitted.min(axis=0) - reach - width, fitted.max(axis=0) + reach + width
    near = np.all((points >= low) & (points <= high), axis=1)
    gaps = KDTree(fitted).query(points[near], distance_upper_bound=reach + width)[0] - width
    shares[masked[near]] = np.where(gaps < reach, psf.profile.enclosed(np.clip(gaps, 0, reach)), 1)
    return shares
