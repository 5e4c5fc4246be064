"""Model checks pass a right model and catch a wrong one."""

import numpy as np
import pytest
from scipy import stats

import nptf_rs as nptf
from nptf_rs import Model, Poissonian, checks
from support import QUICK


@pytest.fixture(scope="module")
def without_sources(toy_run):
    likelihood = toy_run[0].likelihood
    return nptf.sample(likelihood.with_model(likelihood.model.without("sources")), seed=1, **QUICK)


def test_count_histogram(toy_run, without_sources):
    right, wrong = (
        checks.count_histogram(posterior, 30) for posterior in (toy_run[0], without_sources)
    )
    assert (
        right["observed"].sum()
        == toy_run[0].likelihood.sky.n_pixels
        == pytest.approx(right["expected"].sum())
    )
    inside = [
        table["observed"].is_between(table["q2.5"], table["q97.5"]).mean()
        for table in (right, wrong)
    ]
    assert inside[0] > 0.85 and inside[1] < 0.5


def test_tail_probabilities(toy_run, without_sources):
    sky = toy_run[0].likelihood.sky
    kept, mean = ~sky.mask, without_sources.theta[0, 0]
    upper = checks.tail_probabilities(without_sources, draws=1)[kept]
    exact = stats.poisson.sf(sky.counts[kept] - 1, mean)
    np.testing.assert_allclose(upper[exact > 1e-9], exact[exact > 1e-9], rtol=1e-5)
    np.testing.assert_allclose(upper, exact, rtol=0.3)
    # For a right model, a uniform draw between the two tails is uniform.
    above, below = (
        checks.tail_probabilities(toy_run[0], lower=lower)[kept] for lower in (False, True)
    )
    assert stats.kstest(np.random.default_rng(1).uniform(1 - above, below), "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flat", "sources"])
def test_an_injected_signal_goes_to_its_own_component(name, toy_run):
    model, amount = toy_run[0].likelihood.model, nptf.ExpectedCounts(3000)
    signal = {
        "flat": Poissonian(np.ones(768), amount),
        "sources": nptf.PointSources(model["sources"].template, amount, [3.5, 0.5], [12]),
    }
    table = checks.injection_test(toy_run[0], Model({name: signal[name]}), **QUICK).summary()
    assert table["injected"].to_list() == pytest.approx(
        [3000 * (component == name) for component in table["component"]]
    )
    assert (
        (table["recovered"] - table["injected"]).abs()
        < 2 * (table["after_q84"] - table["after_q16"])
    ).all()
    with pytest.raises(nptf.InputError, match="must be known"):
        checks.injection_test(toy_run[0], model)
