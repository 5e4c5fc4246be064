"""The factor on a PSF's width, as a parameter. The product over pixels does not depend on it."""

import dataclasses
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.parameters import ParameterSpace
from ..model.part import Slot
from ..model.priors import Shared, as_value, plain_value
from ..psf.tables import PSF

ONLY_EXACT = (
    "Only an exact fit can find the PSF's scale. A scan takes the PSF as it is, and gives the "
    "scale's prior back."
)
_LIMITS = (0.2, 5.0)
_TAIL = 1e-6


def with_scale(psf: PSF) -> tuple[PSF, Slot | None]:
    """The PSF at any scale that is fixed, and the parameter of one that floats."""
    if psf.scale is None:
        return psf, None
    slot = Slot("psf.scale", psf.scale, "s", text="PSF")
    value = as_value(slot.value, slot.name)
    slot = dataclasses.replace(slot, value=value)
    if isinstance(value, Shared):
        slot = dataclasses.replace(slot, name=value.name)
    low, high = scale_range(slot)
    if not _LIMITS[0] * (1 - 1e-9) <= low <= high <= _LIMITS[1] * (1 + 1e-9):
        raise InputError(
            f"{slot.name} must lie between {_LIMITS[0]:g} and {_LIMITS[1]:g}, but "
            f"{plain_value(value)} reaches from {low:.3g} to {high:.3g}"
        )
    return (psf, slot) if slot.is_floated else (psf.widened(low), None)


def scale_range(slot: Slot) -> tuple[float, float]:
    """All of its prior, but for the far tails of one without ends."""
    space = ParameterSpace([slot])
    thetas = (space.prior_transform(np.full(space.ndim, end)) for end in (_TAIL, 1 - _TAIL))
    ends: list[Any] = [space.values(theta)[slot.name] for theta in thetas]
    return float(ends[0]), float(ends[1])
