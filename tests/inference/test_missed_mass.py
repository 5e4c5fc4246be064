"""The one check for a part of the posterior that draws leave out."""

import numpy as np
import pytest

import modes
from nptf_rs.inference.evidence.missed_mass import Sampled, missed_mass
from nptf_rs.inference.evidence.mixture import Mixture, ModeMixture
from nptf_rs.inference.log_posterior import LogPosterior, log_normal_density
from nptf_rs.inference.modes import Peak

BODY = 0.05
FAR, ALONG = np.array([2.0, 0, 0, 0, 0, 0]), np.eye(6)[1]


class WithMore(LogPosterior):
    """A Gaussian of mass 1, and another beside it."""

    ndim = leading = 6

    def __init__(self, mass, center, width):
        self.likelihood, self.parts = (
            modes.likelihood("half as wide"),
            [(1, 0, BODY), (mass, center, width)],
        )

    def values_and_gradients(self, points):
        logs = [np.log(m / w**6) + log_normal_density((points - c) / w) for m, c, w in self.parts]
        values = np.logaddexp(*logs)
        slopes = (
            np.exp(own - values)[:, None] * (c - points) / w**2
            for own, (_, c, w) in zip(logs, self.parts, strict=True)
        )
        return values, sum(slopes)

    def __call__(self, points):
        return self.values_and_gradients(points)[0]


@pytest.mark.parametrize(("mass", "share"), [(0.005, 0), (0.1, 0.1 / 1.1), (3, 0.75)])
@pytest.mark.parametrize("kind", ["arm", "peak", "plateau"])
def test_it_counts_by_its_mass_and_not_by_its_height(kind, mass, share):
    rng = np.random.default_rng(0)
    log_posterior = WithMore(mass, 0, 0.6) if kind == "plateau" else WithMore(mass, FAR, 0.002)
    points, probes = (
        BODY * rng.standard_normal((4000, 6)),
        FAR + np.linspace(0, 0.004, 20)[:, None] * ALONG,
    )
    density = ModeMixture(
        [Mixture.of_equals(np.zeros((1, 6)), BODY**2 * np.eye(6)[None], 30)], np.ones(1)
    )
    sampled = Sampled(points, log_posterior(points), np.full(4000, 1 / 4000), 4000, density, 0.0)
    hints = {
        "arm": {"probes": np.column_stack([probes, log_posterior(probes)])},
        "peak": {"peaks": [Peak(FAR, 0.0, 0.002 * np.eye(6))]},
    }
    found = missed_mass(log_posterior, sampled, rng, **hints.get(kind, {}))
    assert found.share == pytest.approx(share, rel=0.25)
    assert not share or np.median(np.linalg.norm(found.points, axis=1)) > 10 * BODY
