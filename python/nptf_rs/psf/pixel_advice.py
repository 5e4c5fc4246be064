"""Whether a map's pixels suit its PSF."""

import math

import numpy as np

from ..arguments.messages import show_angle
from ..arguments.values import Flags
from ..sky.geometry import Geometry
from .tables import PSF

# Pixels between these shares of the half-energy width lose little.
_FINEST, _COARSEST = 0.4, 4.0


def pixel_advice(psf: PSF, geometry: Geometry, kept: Flags, rebinned: int) -> str | None:
    """`rebinned` is the factor that the pixels were already joined by."""
    zones = [(own.profile, np.sum(inside & kept)) for own, inside in psf.zones(geometry)]
    if not (pairs := [(2 * own.radius(0.5), size) for own, size in zones if own and size]):
        return None
    widths, shares = np.transpose(pairs)
    width = float(np.quantile(widths, 0.5, weights=shares, method="inverted_cdf"))
    sizes = f"The pixels are {show_angle(geometry.side)} wide, and half of the PSF's light lies "
    sizes += f"within a circle {show_angle(width)} across."
    if np.ptp(widths):
        low, high = show_angle(widths.min()), show_angle(widths.max())
        sizes += f" That is for the median pixel, and the zones range from {low} to {high}."
    if geometry.side > _COARSEST * width:
        return f"{sizes} Smaller pixels would show fainter sources above the background."
    if geometry.side >= _FINEST * width:
        return f"{sizes} They suit each other."
    factor = round(width / geometry.side)
    factor = 2 ** round(math.log2(factor)) if geometry.nside else factor
    return (
        f"{sizes} A source is spread so thinly that little shows in any one pixel: join them with "
        f"`rebin = {factor * rebinned}` in [data], or with nptf_rs.rebin."
    )
