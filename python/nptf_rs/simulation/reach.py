"""Which pixels' sources can light the fitted ones, and with how much of their PSF."""

import numpy as np

from .._values import Flags, Floats, Integers
from ..psf import PSF
from ..sky import Sky

_NEGLIGIBLE = 1e-6


def least_shares(sky: Sky, psf: PSF, pixels: Integers, kept: Flags) -> Floats:
    """The share of a source's photons that fall short of every `kept` pixel, wherever it lies in
    its own. It is 1 where less than a millionth of them could get there."""
    if psf.profile is None:
        return np.where(kept[pixels], 0.0, 1.0)
    from scipy.spatial import KDTree

    surface = psf.surface(sky.shape, sky.nest)
    reach = float(psf.profile.radius(1 - _NEGLIGIBLE))
    masked, shares = ~kept[pixels], np.zeros(pixels.size)
    # A chord is shorter than its arc, so this too falls short of the true distance.
    width = 2 * surface.pixel_radius
    gaps = (
        KDTree(surface.centers(np.flatnonzero(kept))).query(
            surface.centers(pixels[masked]), distance_upper_bound=reach + width
        )[0]
        - width
    )
    shares[masked] = np.where(gaps < reach, psf.profile.enclosed(np.clip(gaps, 0, reach)), 1.0)
    return shares
