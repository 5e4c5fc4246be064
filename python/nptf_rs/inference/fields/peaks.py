"""The posterior's peaks once the fields can move."""

import numpy as np

from ...likelihood.base import BaseLikelihood
from ..modes import NEGLIGIBLE_LOG_MASS, Peak, climb, describe
from ..surface import GradientSurface, LeadingSurface
from .learning import FieldLikelihood
from .whitening import Whitening

FLAT_MARGIN = -40.0
"""A peak that is this far below the heaviest with flat fields may still matter."""

_MAX_ROUNDS = 6
_SETTLED = 2.0


def peaks_with_fields(
    likelihood: BaseLikelihood, flat_peaks: list[Peak]
) -> tuple[Whitening, list[Peak], int]:
    """From the peaks with flat fields. Also gives the number of calls."""
    fields, surface, calls = FieldLikelihood(likelihood), GradientSurface(likelihood), 0
    point = flat_peaks[0].center
    for _ in range(_MAX_ROUNDS):
        theta = surface.theta_and_log_prior(point[None])[0][0]
        whitening = fields.whitening(theta, fields.curvature(theta))
        calls += surface.calls
        surface = GradientSurface(likelihood, whitening)
        start = np.zeros(surface.ndim)
        start[: likelihood.space.named] = point[: likelihood.space.named]
        point, height = climb(surface, start)
        if height - surface(start[None])[0] < _SETTLED:
            break
    leading = LeadingSurface(surface)
    ends = [(point, height)]
    ends += [climb(surface, leading.padded(peak.center[None])[0]) for peak in flat_peaks[1:]]
    peaks: list[Peak] = []
    for point, height in sorted(ends, key=lambda end: -end[1]):
        center = point[: leading.ndim]
        if not any(peak.holds(center, height) for peak in peaks):
            peaks.append(describe(leading, (center, height)))
    peaks.sort(key=lambda peak: -peak.log_mass)
    peaks = [peak for peak in peaks if peak.log_mass > peaks[0].log_mass + NEGLIGIBLE_LOG_MASS]
    # The fields' share of the volume.
    volume = (surface.ndim - leading.ndim) / 2 * np.log(2 * np.pi)
    peaks = [Peak(peak.center, peak.height + volume, peak.factor) for peak in peaks]
    return whitening, peaks, calls + surface.calls + fields.calls
