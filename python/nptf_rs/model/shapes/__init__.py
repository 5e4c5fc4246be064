"""Shapes: where on the sky a component is. Wherever a shape can stand, a map can too."""

from .beta import Beta
from .custom import Custom
from .disk import Disk
from .gaussian_field import GaussianField
from .isotropic import Isotropic
from .mixture import Mixture
from .modulated import Modulated
from .nfw_squared import NFWSquared
from .shape import Shape
from .smoothed import Smoothed

__all__ = [
    "SHAPES",
    "Beta",
    "Custom",
    "Disk",
    "GaussianField",
    "Mixture",
    "Modulated",
    "NFWSquared",
    "Shape",
    "Smoothed",
]

SHAPES = {shape.kind: shape for shape in (Isotropic, NFWSquared, Disk, Beta, Mixture)}
"""Those that a TOML file names with `shape`."""
