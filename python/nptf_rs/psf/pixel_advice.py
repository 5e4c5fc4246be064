"""Whether a map's pixels suit its PSF."""

import math

from ..arguments.messages import show_angle
from ..sky.geometry import Geometry
from .tables import PSF

# Pixels between these shares of the half-energy width lose little.
_FINEST, _COARSEST = 0.4, 4.0


def pixel_advice(psf: PSF, geometry: Geometry, rebinned: int) -> str | None:
    """`rebinned` is the factor that the pixels were already joined by."""
    if psf.profile is None:
        return None
    width = 2 * float(psf.profile.radius(0.5))
    sizes = f"The pixels are {show_angle(geometry.side)} wide, and half of the PSF's light lies "
    sizes += f"within a circle {show_angle(width)} across."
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
