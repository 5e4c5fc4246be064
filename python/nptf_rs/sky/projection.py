"""An image's world coordinates. Directions are Galactic unit vectors, along the last axis."""

import functools
import warnings
from typing import Any

import numpy as np

from ..arguments.values import Floats, frozen
from . import frames

_STEP = 0.01


class Projection:
    """Astropy's `SkyCoord` would take ecliptic axes for equatorial ones, so frames are ours."""

    def __init__(self, header: str, frame: str | None) -> None:
        from astropy.io.fits import Header
        from astropy.wcs import WCS
        from astropy.wcs.utils import wcs_to_celestial_frame

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.wcs = WCS(Header.fromstring(header))
            is_dated = self.wcs.wcs.lngtyp == "RA" and self.wcs.wcs.radesys in ("FK4", "FK5")
            self.rotation = (
                frames.rotation_from(wcs_to_celestial_frame(self.wcs))
                if is_dated
                else frames.rotation(frame)
            )
        self._axes = self.wcs.wcs.lng, self.wcs.wcs.lat
        steps, lon = self.wcs.pixel_scale_matrix, self._axes[0]
        is_cylinder = self.wcs.wcs.ctype[lon][5:8] in ("CAR", "CEA", "MER") and not steps[0, 1]
        self.periods = [360 / abs(steps[i, i]) if is_cylinder and i == lon else 0.0 for i in (0, 1)]
        """After how many columns, and rows, the sky repeats. It is 0 if it does not."""

    def lon_lat(self, columns: Any, rows: Any) -> tuple[Floats, Floats]:
        """In its own frame. NaN off the sky."""
        world = self.wcs.all_pix2world(columns, rows, 0)
        return world[self._axes[0]], world[self._axes[1]]

    def directions(self, columns: Any, rows: Any) -> Floats:
        return frames.directions(*self.lon_lat(columns, rows)) @ self.rotation

    def positions(self, directions: Floats) -> list[Floats]:
        """Columns and rows, which are whole at the pixels' centers."""
        world = frames.lon_lat(directions @ self.rotation.T)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self.wcs.all_world2pix(*(world[axis] for axis in self._axes), 0, quiet=True)

    def areas(self, columns: Any, rows: Any, step: float) -> Floats:
        across = self.directions(columns + step, rows) - self.directions(columns - step, rows)
        up = self.directions(columns, rows + step) - self.directions(columns, rows - step)
        return np.linalg.norm(np.cross(across, up), axis=-1) / (2 * step) ** 2

    def typical_area(self, shape: tuple[int, ...]) -> float:
        from astropy.wcs.utils import proj_plane_pixel_area

        rows, columns = np.meshgrid(*(np.linspace(0, length - 1, 9) for length in shape))
        areas = self.areas(columns, rows, 0.5)
        areas = areas[np.isfinite(areas)]
        nominal = proj_plane_pixel_area(self.wcs) * np.radians(1) ** 2
        return float(areas.mean() if areas.size else nominal)


projection = functools.lru_cache(16)(Projection)


@functools.lru_cache(4)
def relative_areas(header: str, frame: str | None, shape: tuple[int, ...]) -> Floats:
    """Each pixel's solid angle over the typical one, and NaN off the sky."""
    own, areas = projection(header, frame), np.empty(shape)
    typical = own.typical_area(shape)
    for rows in np.array_split(np.arange(shape[0]), min(areas.size // 500_000 + 1, shape[0])):
        x, y = np.meshgrid(np.arange(shape[1]), rows)
        # A pixel on the pole keeps the area of its inner half, and one on the rim a whole one.
        area = np.maximum(own.areas(x, y, _STEP) / typical, np.sqrt(typical) / 8)
        areas[rows] = np.where(np.isnan(own.lon_lat(x, y)[0]), np.nan, np.nan_to_num(area, nan=1.0))
    return frozen(areas)
