"""The transport map, on a curved ridge."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nptf_rs.inference import transport
from nptf_rs.inference.draws import effective_size
from nptf_rs.inference.evidence.mixture import Proposal, fit_mixture
from nptf_rs.inference.log_posterior import LogPosterior

WIDTH = 0.05


class Ridge(LogPosterior):
    """The third entry follows a product of the first two."""

    ndim = leading = 3

    def physical(self, place, z):
        return z

    def values_and_gradients(self, points):
        x, y, z = points.T
        pull = (z - x * y / 2) / WIDTH**2
        values = stats.norm.logpdf([x, y, pull * WIDTH]).sum(axis=0) - np.log(WIDTH)
        return values, np.column_stack([pull * y / 2 - x, pull * x / 2 - y, -pull])


def learnt(rng):
    x, y, noise = rng.standard_normal((3, 400))
    points, log_posterior = np.column_stack([x, y, x * y / 2 + WIDTH * noise]), Ridge()
    own = transport.learn(log_posterior, points, log_posterior.values_and_gradients(points)[1])
    return points, transport.Transport(log_posterior, own)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.floats(0.1, 10))
def test_it_has_an_inverse(seed, reach):
    points, coordinates = learnt(np.random.default_rng(seed))
    again = coordinates.to_points(coordinates.from_points(reach * points))[0]
    np.testing.assert_allclose(again, reach * points, atol=1e-7 * reach)


@pytest.mark.parametrize("seed", range(3))
def test_a_transported_proposal_has_the_right_density_and_wastes_fewer_draws(seed):
    rng = np.random.default_rng(seed)
    points, coordinates = learnt(rng)

    def weights(own):
        x = own.from_points(points) if own else points
        proposal = Proposal(fit_mixture(x, np.ones(len(x)), rng), own)
        drawn = proposal.draw(20_000, rng)
        return np.exp(Ridge().values_and_gradients(drawn)[0] - proposal.log_density(drawn))

    transported = weights(coordinates)
    assert transported.mean() == pytest.approx(1, abs=4 * stats.sem(transported))
    assert effective_size(transported) > 3 * effective_size(weights(None))
