"""Which parts of a posterior that a proposal misses are worth adapting it to."""

import numpy as np
import pytest

from nptf_rs.inference.evidence.arms import lost_arms
from nptf_rs.inference.evidence.mixture import Mixture, ModeMixture
from nptf_rs.inference.surface import Surface, log_normal_density

FAR, WIDTH = np.array([9.0, 0.0, 0.0]), 0.05


class WithAnArm(Surface):
    """The standard normal, and a narrow bump far from it."""

    ndim = 3

    def __init__(self, mass):
        self.log_height = np.log(mass / WIDTH**3)

    def values_and_gradients(self, points):
        offsets = (points - FAR) / WIDTH
        body, arm = log_normal_density(points), self.log_height + log_normal_density(offsets)
        values = np.logaddexp(body, arm)
        share = np.exp(arm - values)[:, None]
        return values, -(1 - share) * points - share * offsets / WIDTH


@pytest.mark.parametrize(("mass", "counted"), [(0.005, 0), (0.1, 0.1), (3, 0.5)])
def test_an_arm_counts_by_its_mass_and_not_by_its_height(mass, counted):
    rng, surface = np.random.default_rng(0), WithAnArm(mass)
    body = Mixture(np.ones(1), np.zeros((1, 3)), np.eye(3)[None], np.array([30.0]))
    proposal = ModeMixture([body], np.ones(1))
    draws = proposal.draw(4000, rng)
    log_weights = log_normal_density(draws) - proposal.log_density(draws)
    points = np.vstack([draws[:50], FAR + WIDTH * np.linspace(0, 2, 20)[:, None] * [0, 1, 0]])
    probes = np.column_stack([points, surface.values_and_gradients(points)[0]])
    lost, found = lost_arms(surface, probes, proposal, log_weights)
    assert np.array_equal(lost, points[50:])
    assert found == pytest.approx(counted, rel=0.02)
