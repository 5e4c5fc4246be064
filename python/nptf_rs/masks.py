"""Masks: True where a pixel is left out. Combine them with `|`.

Angles are Galactic and in degrees. `pixels` is an nside, with `nest` and `frame` describing that
map, or a `Sky` or a map to take the pixels from, which gives a `SkyMap`. A pixel is judged by its
center.
"""

from .formats.regions.reading import from_regions
from .sky.masks import band, discs, outside_latitudes, outside_longitudes, outside_ring

__all__ = [
    "band",
    "discs",
    "from_regions",
    "outside_latitudes",
    "outside_longitudes",
    "outside_ring",
]
