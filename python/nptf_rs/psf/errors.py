"""A PSF from the angular error of each event."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.units import ANGLE
from ..arguments.values import Floats, float_array, number
from ..errors import InputError
from .tables import NODES, PSF, from_function

_WIDTHS = 200


def from_errors(
    errors: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    containment: float | None = None,
    nside: int | None = None,
    pixel_size: float | None = None,
    nodes: int = NODES,
) -> PSF:
    """The mean of a Gaussian for each event.

    Args:
        errors: In degrees. Each is the σ along one axis, unless there is a `containment`.
        weights: For each event, such as how much likelier it is from a source than from the
            background.
        containment: The share of an event's Gaussian that lies within its error: 0.5 for medians.
    """
    sigmas = float_array(errors, "the list of angular errors", ANGLE).ravel()
    if sigmas.size == 0 or not np.all((sigmas > 0) & (sigmas <= 360)):
        raise InputError("the angular errors must be one or more angles above 0 and up to 360°")
    shares = np.ones(sigmas.size) if weights is None else float_array(weights, "weights").ravel()
    if shares.size != sigmas.size or not (np.all(shares >= 0) and 0 < shares.sum() < math.inf):
        raise InputError(f"there must be {sigmas.size:,} weights, not negative and not all zero")
    if containment is not None:
        if not 0 < number(containment, "containment") < 1:
            raise InputError(f"containment must lie between 0 and 1, not {containment}")
        sigmas = sigmas / math.sqrt(-2 * math.log1p(-containment))
    # Events of nearly one width are pooled.
    logs = np.log(sigmas)
    pools = ((logs - logs.min()) / (np.ptp(logs) + 1e-9) * _WIDTHS).astype(np.int64)
    totals = np.bincount(pools, shares)
    widths = np.exp(np.bincount(pools, shares * logs)[totals > 0] / totals[totals > 0])

    def density(radii: Floats) -> Floats:
        return np.exp(-0.5 * (radii[:, None] / widths) ** 2) @ (totals[totals > 0] / widths**2)

    reach = min(8 * widths.max(), 180)
    return from_function(density, reach, nside=nside, pixel_size=pixel_size, nodes=nodes)
