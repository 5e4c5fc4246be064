"""The refinement's proposal on curved ridges."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nptf_rs.inference.draws import effective_size
from nptf_rs.inference.evidence.bend import fit_bend
from nptf_rs.inference.evidence.mixture import BentMixture, fit_bent_mixture, fit_mixture

WIDTHS = np.array([1, 1, 0.05, 0.1, 1])


def ridges(points):
    """The second ridge leans on the coordinate that the first one moves."""
    shifts = np.zeros_like(points)
    shifts[:, 2] = np.hypot(1, points[:, 0]) + np.tanh(points[:, 1])
    shifts[:, 3] = np.hypot(1, points[:, 2] - 1.5) + 0.5 * np.hypot(1, points[:, 4])
    return shifts


def sample(count, rng):
    straight = WIDTHS * rng.standard_normal((count, 5))
    return straight + ridges(straight + ridges(straight))


def importance_weights(proposal, rng):
    points = proposal.draw(40_000, rng)
    log_density = stats.norm.logpdf(points - ridges(points), scale=WIDTHS).sum(axis=1)
    return np.exp(log_density - proposal.log_density(points))


@given(st.integers(0, 10_000), st.floats(0.1, 100))
def test_bending_undoes_straightening(seed, reach):
    rng = np.random.default_rng(seed)
    bend, points = fit_bend(sample(300, rng), np.ones(300)), reach * sample(20, rng)
    assert len(bend.steps) >= 2
    np.testing.assert_allclose(bend.bent(bend.straightened(points)), points, atol=1e-8 * reach)


@pytest.mark.slow
def test_a_bent_proposal_has_the_right_density_and_wastes_fewer_draws():
    rng, gains = np.random.default_rng(0), []
    # One fit's effective size hangs on its few heaviest weights.
    for points in (sample(500, rng) for _ in range(9)):
        bent, plain = (
            importance_weights(fit(points, np.ones(500), rng), rng)
            for fit in (fit_bent_mixture, fit_mixture)
        )
        assert bent.mean() == pytest.approx(1, abs=4 * stats.sem(bent))
        gains.append(effective_size(bent) / effective_size(plain))
    assert np.median(gains) > 2


@pytest.mark.parametrize("count, ndim", [(1, 3), (10, 3), (2000, 1), (2000, 8)])
def test_a_straight_or_small_sample_is_not_bent(count, ndim):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((count, ndim)) @ rng.standard_normal((ndim, ndim))
    assert not isinstance(fit_bent_mixture(points, np.ones(count), rng), BentMixture)
