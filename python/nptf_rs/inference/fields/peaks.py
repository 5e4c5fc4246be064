"""The posterior's peaks once the fields can move.

The volume that the fields lose to the data depends on the other parameters, and a whitening knows
it only at its own point. So what is climbed is the mean over ε = m ± s, as in `marginal.py`.
Without that, rough fields and point sources take turns at seeming the better.
"""

import numpy as np

from ...arguments.values import Floats
from ...likelihood.base import BaseLikelihood
from ..log_posterior import GradientLogPosterior, LogPosterior
from ..modes import NEGLIGIBLE_LOG_MASS, Peak, describe, summit
from .learning import FieldLikelihood
from .marginal import offsets
from .whitening import Whitening

FLAT_MARGIN = -40.0
"""A peak that is this far below the heaviest with flat fields may still matter."""

_MAX_ROUNDS = 6
_SETTLED = 2.0


class _Blurred(LogPosterior):
    """Points that have only the leading entries get the ε of `around`."""

    def __init__(self, whole: GradientLogPosterior, around: Floats, signs: Floats) -> None:
        self.whole, self.around, self.ndim = whole, around, whole.ndim
        self.signs = signs if np.isfinite(whole(around + signs)).all() else 0 * signs

    def values_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        width = points.shape[1]
        points = np.hstack([points, np.tile(self.around[width:], (len(points), 1))])
        both = np.concatenate([points + signs for signs in self.signs])
        values, gradients = (
            np.mean(np.split(each, 2), axis=0) for each in self.whole.values_and_gradients(both)
        )
        # A standard normal density is lower by this much at those signs.
        return values + np.sum(self.signs[0] ** 2) / 2, gradients[:, :width]


def peaks_with_fields(
    likelihood: BaseLikelihood, flat_peaks: list[Peak], rng: np.random.Generator
) -> tuple[Whitening, list[Peak], int]:
    """From the peaks with flat fields. Also gives the number of calls."""
    fields, log_posterior, calls = FieldLikelihood(likelihood), GradientLogPosterior(likelihood), 0
    point, signs, named = flat_peaks[0].center, offsets(likelihood, 1, rng), likelihood.space.named

    def padded(point: Floats) -> Floats:
        return np.pad(point[:named], (0, likelihood.ndim - named))

    for _ in range(_MAX_ROUNDS):
        theta = log_posterior.theta_and_log_prior(point[None])[0][0]
        whitening = fields.whitening(theta, fields.curvature(theta))
        calls += log_posterior.calls
        log_posterior = GradientLogPosterior(likelihood, whitening)
        blurred = _Blurred(log_posterior, padded(point), signs)
        point, height = summit(blurred, blurred.around)
        if height - blurred.value_and_gradient(blurred.around)[0] < _SETTLED:
            break
    ends = [(point, height)]
    for start in (padded(peak.center) for peak in flat_peaks[1:]):
        ends.append(summit(_Blurred(log_posterior, start, signs), start))
    peaks: list[Peak] = []
    for point, height in sorted(ends, key=lambda end: -end[1]):
        center = point[: log_posterior.leading]
        if not any(peak.holds(center, height) for peak in peaks):
            peaks.append(describe(_Blurred(log_posterior, point, signs), (center, height)))
    peaks.sort(key=lambda peak: -peak.log_mass)
    peaks = [peak for peak in peaks if peak.log_mass > peaks[0].log_mass + NEGLIGIBLE_LOG_MASS]
    # The fields' share of the volume.
    volume = (log_posterior.ndim - log_posterior.leading) / 2 * np.log(2 * np.pi)
    peaks = [Peak(peak.center, peak.height + volume, peak.factor) for peak in peaks]
    return whitening, peaks, calls + log_posterior.calls + fields.calls
