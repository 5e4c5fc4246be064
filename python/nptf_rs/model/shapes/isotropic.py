"""The same everywhere."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sky import Sky, templates
from ..part import Values
from .map_sum import MapSum
from .shape import Pixels, Shape


@dataclass(frozen=True)
class Isotropic(Shape):
    # The PSF leaves it as it is.
    kind, is_formula = "isotropic", False

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        return pixels.per_pixel(MapSum.of(np.ones(pixels.indices.size)))

    def as_map(self, sky: Sky) -> Any:
        return templates.isotropic(sky)
