"""The point-spread function, as a table of the fractions f of a source's flux in a pixel.

Angles are in degrees. Give `nside` for HEALPix, or `pixel_size` for a square grid. `nodes` is the
length of the table; each node costs time in every call. The same input always gives the same table.
"""

from .errors import from_errors
from .images import from_image
from .tables import double_king, from_function, from_profile, gaussian, king
from .zones import by_zone, off_axis

__all__ = [
    "by_zone",
    "double_king",
    "from_errors",
    "from_function",
    "from_image",
    "from_profile",
    "gaussian",
    "king",
    "off_axis",
]
