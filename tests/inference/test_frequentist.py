"""Best fits, profiles, limits and test statistics."""

import numpy as np
import pytest
from scipy import optimize, stats

import nptf_rs as nptf
import workloads
from nptf_rs import LogUniform, Model, Poissonian, Uniform
from support import TRUTH, flat_sky, toy_likelihood


def on_off(on, off, signal=None):
    """A signal in one pixel, over a background that another pixel measures."""
    model = Model(
        signal=Poissonian([1, 0], signal or Uniform(0, 200)),
        background=Poissonian([1, 1], LogUniform(1, 500)),
    )
    return nptf.Likelihood(flat_sky([on, off]), model)


def exact_profile(signal, on, off):
    half = (on + off - 2 * signal) / 4
    background = half + np.sqrt(half**2 + off * signal / 2)
    return stats.poisson.logpmf([on, off], [signal + background, background]).sum()


def test_values_errors_profile_limit_and_test_statistic():
    likelihood = on_off(80, 50)
    best = nptf.fit(likelihood)
    table = best.summary()
    assert table["value"].to_list() == pytest.approx([30, 50], rel=1e-3)
    assert table["error"].to_list() == pytest.approx(np.sqrt([130, 50]), rel=1e-3)
    assert not table["at_bound"].any()
    profile = nptf.profile(best, "signal.norm", [60, 0, 20])
    assert profile["log_likelihood"].to_list() == pytest.approx(
        [exact_profile(s, 80, 50) for s in (60, 0, 20)], abs=1e-5
    )
    limit = optimize.brentq(
        lambda s: 2 * (exact_profile(30, 80, 50) - exact_profile(s, 80, 50)) - 2.70554, 30, 200
    )
    assert nptf.upper_limit(best, "signal.norm") == pytest.approx(limit, rel=1e-4)
    null = likelihood.with_model(likelihood.model.without("signal"))
    assert nptf.test_statistic(null, best) == pytest.approx(profile["test_statistic"][1], abs=1e-4)
    with pytest.raises(nptf.InputError, match="different counts"):
        nptf.test_statistic(on_off(81, 50), best)


def test_parameters_at_a_bound_or_unconstrained():
    assert nptf.fit(on_off(30, 50)).summary().row(0) == (
        "signal.norm",
        pytest.approx(0, abs=1e-4),
        None,
        True,
    )
    with pytest.warns(nptf.FitWarning, match="no upper limit"):
        assert nptf.upper_limit(on_off(80, 50, Uniform(0, 35)), "signal.norm") == np.inf
    twins = Model(a=Poissonian([1], Uniform(0, 9)), b=Poissonian([1], Uniform(0, 9)))
    assert (
        nptf.fit(nptf.Likelihood(flat_sky([9]), twins), starts=0, initial=[4, 4])
        .summary()["error"]
        .is_infinite()
        .all()
    )


@pytest.mark.filterwarnings("ignore::nptf_rs.FitWarning")
def test_a_fit_steps_back_from_outside_the_domain():
    likelihood = toy_likelihood(TRUTH)
    sources = nptf.PointSources(
        likelihood.model["sources"].template,
        LogUniform(1e-3, 1),
        [Uniform(-3, 9), Uniform(-3, 6)],
        [Uniform(-9, 30)],
    )
    assert (
        nptf.fit(likelihood.with_model(Model(likelihood.model, sources=sources))).log_like
        >= nptf.fit(likelihood).log_like
    )


@pytest.mark.slow
def test_the_galactic_center_fit(shared):
    best = nptf.fit(workloads.likelihood("galactic_center"))
    assert best.log_like >= -30932.8 and best.calls < 5000
