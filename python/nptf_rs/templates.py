"""Template shapes, each with a mean of 1 over the map, and PSF smoothing.

A shape is a flux template or the shape of a population. `pixels`, `nest` and `frame` are as in
`masks`. Distances are in kpc, and each pixel has the value at its center, in proportion to its
solid angle.
"""

from .psf.smoothing import smooth
from .sky.events import scrambled
from .sky.templates import disk, harmonics, isotropic, nfw_squared

__all__ = ["disk", "harmonics", "isotropic", "nfw_squared", "scrambled", "smooth"]
