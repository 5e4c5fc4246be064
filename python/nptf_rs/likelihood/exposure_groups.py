"""NPTFit's approximation: the pixels cut into equal groups, each with one exposure."""

import numpy as np

from ..arguments.values import Floats, whole_number
from ..sky import Sky


def exposure_groups(sky: Sky, count: int) -> tuple[list[np.ndarray], Floats]:
    """The unmasked pixels of each group, and its mean exposure."""
    pixels = np.flatnonzero(~sky.mask)
    if whole_number(count, "the number of exposure groups", 1) > 1:
        pixels = pixels[np.argsort(sky.exposure[pixels], kind="stable")]
    groups = np.array_split(pixels, min(int(count), pixels.size))
    return groups, np.array([sky.exposure[group].mean() for group in groups])


def grouped_exposure(sky: Sky, count: int) -> float:
    """The mean of the groups' mean exposures."""
    return float(exposure_groups(sky, count)[1].mean())
