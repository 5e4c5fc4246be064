"""Pixels bright enough for the contour integral, and ending a long call."""

import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import nptf_rs as nptf
from laws import laws, log_uniform
from nptf_rs import LogUniform, Model, PointSources, Poissonian, Uniform, _core
from parts import assert_gradient
from support import flat_sky

pytestmark = pytest.mark.filterwarnings("ignore:.*mask it for a faster fit")
PSF = nptf.PSF([0.1, 0.6], [30, 0.7 / 0.36])


def one_pixel(count, mean, norm, psf=None, **law):
    model = Model(smooth=Poissonian([1.0], mean), ps=PointSources([1.0], norm, **law))
    return nptf.Likelihood(flat_sky([count]), model, psf)


def assert_is_the_recursion(likelihood, count):
    wanted = likelihood.probabilities((), 0, count, log=True)[-1]
    assert likelihood(()) == pytest.approx(wanted, rel=1e-12, abs=1e-9)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.integers(1400, 3000),
    st.one_of(st.just(0), log_uniform(1e-4, 3), st.floats(0.7, 1.1)),
    log_uniform(1e-12, 1e3),
    laws(breaks=(1e-2, 1e4)),
    st.sampled_from([None, PSF]),
)
def test_any_broken_power_law(count, smooth_share, norm, law, psf):
    likelihood = one_pixel(count, smooth_share * count, norm, psf, indices=law[0], breaks=law[1])
    assert_is_the_recursion(likelihood, count)


@settings(max_examples=60)
@given(
    st.integers(1400, 3000),
    log_uniform(1e-2, 3e3),
    log_uniform(1e-4, 30),
    log_uniform(1, 4e3),
    log_uniform(1e-3, 1),
)
def test_narrow_laws_whose_counts_have_valleys(count, mean, number, median, width):
    law = nptf.laws.LogNormal(median, width)
    assert_is_the_recursion(one_pixel(count, mean, nptf.SourcesAbove(1e-9, number), law=law), count)


@pytest.mark.parametrize("instructions", _core.instruction_sets())
@pytest.mark.parametrize(("mean", "index"), [(20, 2.5), (20, 30), (3900, 3), (3000, 8), (5, 300)])
def test_the_gradient(mean, index, instructions, monkeypatch):
    monkeypatch.setenv("NPTF_RS_INSTRUCTIONS", instructions)
    law = {"indices": [Uniform(0.9 * index, 1.1 * index), 0], "breaks": [Uniform(10, 20)]}
    likelihood = one_pixel(4000, Uniform(0.9 * mean, 1.1 * mean), LogUniform(1e-3, 0.1), PSF, **law)
    assert_gradient(likelihood, likelihood.prior_transform(np.full(4, 0.5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "mean", "brightness", "number"),
    [(3_000_000, 2e6, 100, 1e4), (1_000_000, 50, 300, 0.01), (200_000, 1e6, 20, 5)],
)
def test_millions_of_counts_against_a_sum_over_the_number_of_sources(
    count, mean, brightness, number
):
    sources = np.arange(40_000)
    terms = stats.poisson.logpmf(sources, number) + stats.poisson.logpmf(
        count, mean + brightness * sources
    )
    likelihood = one_pixel(count, mean, number, law=nptf.laws.SingleFlux(brightness))
    # SciPy's own terms are differences of numbers near 4e7.
    assert likelihood(()) == pytest.approx(logsumexp(terms), rel=1e-11, abs=2e-8)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timer signal")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_signal_ends_a_call_that_would_take_hours(threads):
    # Every tilt leaves these counts in a valley between whole numbers of sources.
    model = Model(ps=PointSources(np.ones(2), 1, law=nptf.laws.SingleFlux(600_000)))
    slow = nptf.Likelihood(flat_sky([900_000, 900_001]), model, threads=threads)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        with pytest.raises(KeyboardInterrupt):
            slow(())
    finally:
        signal.signal(signal.SIGALRM, before)
    assert np.isfinite(slow.with_counts([0, 0])(()))
