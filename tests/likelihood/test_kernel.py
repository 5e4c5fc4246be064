"""Instruction sets, threads, forks, and the edges of the domain."""

import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import nptf_rs as nptf
from nptf_rs import LogUniform, Model, PointSources, Poissonian, Uniform, _core
from support import FERMI_TABLE, TRUTH, flat_sky, run_script, toy_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::nptf_rs.FitWarning")


def busy_likelihood(threads=1, groups=None):
    """Faint, bright and very bright pixels, the last both from a source and from the background."""
    rng = np.random.default_rng(0)
    smooth = np.append(rng.gamma(1.5, 10, 3000), [5, 300, 8, 2500])
    counts = np.append(rng.poisson(smooth[:-4]), [150, 330, 3000, 2600])
    model = Model(
        smooth=Poissonian(smooth, Uniform(0, 3)),
        one=PointSources(
            rng.random(3004),
            LogUniform(1e-6, 100),
            [Uniform(2.05, 30), Uniform(-2, 1.95)],
            [Uniform(0.05, 40)],
        ),
        two=PointSources(
            rng.random(3004), LogUniform(1e-6, 1), [2.5, Uniform(0, 3), 0.5], [50, Uniform(0.1, 10)]
        ),
    )
    return nptf.Likelihood(
        flat_sky(counts, rng.uniform(1, 1.3, 3004)),
        model,
        FERMI_TABLE,
        threads=threads,
        exposure_groups=groups,
    )


def prior_draws(likelihood, count):
    return likelihood.prior_transform(np.random.default_rng(1).random((count, likelihood.ndim)))


@pytest.mark.parametrize("groups", [None, 1, 3])
def test_every_instruction_set_agrees_with_the_scalar_one(groups, monkeypatch):
    results = {}
    for name in _core.instruction_sets():
        monkeypatch.setenv("NPTF_RS_INSTRUCTIONS", name)
        likelihood = busy_likelihood(groups=groups)
        results[name] = [
            likelihood.value_and_gradient(theta) for theta in prior_draws(likelihood, 12)
        ]
    for values in results.values():
        for (value, gradient), (scalar, scalar_gradient) in zip(
            values, results["baseline"], strict=True
        ):
            # Which small terms of the exposure series a pixel gets depends on its neighbours in the
            # lanes.
            assert value == pytest.approx(scalar, rel=1e-12 if groups else 1e-9)
            np.testing.assert_allclose(
                gradient, scalar_gradient, rtol=1e-9 if groups else 1e-6, atol=1e-6
            )


@pytest.mark.parametrize("groups", [None, 1])
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_give_identical_results(threads, groups):
    one = busy_likelihood(groups=groups)
    many, draws = one.with_threads(threads), prior_draws(one, 30)
    expected = [one(theta) for theta in draws]
    assert [many(theta) for theta in draws] == many(draws).tolist() == expected
    assert np.array_equal(many.value_and_gradient(draws[0])[1], one.value_and_gradient(draws[0])[1])
    assert np.array_equal(many.pixel_log_like(draws[0]), one.pixel_log_like(draws[0]))
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(many, draws)) == expected


@pytest.mark.skipif(sys.platform == "win32", reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_use_threads():
    likelihood = busy_likelihood(threads=2)
    draws = prior_draws(likelihood, 4)
    expected = likelihood(draws).tolist()
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe()
    child = context.Process(
        target=lambda: writer.send([likelihood(draws).tolist(), likelihood(draws[0])]), daemon=True
    )
    child.start()
    assert reader.poll(60)
    assert reader.recv() == [expected, expected[0]]


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, 1])
def test_gradient_of_a_whole_map_matches_differences(groups):
    likelihood, each = busy_likelihood(groups=groups), busy_likelihood(groups=groups or 3004)
    for theta in prior_draws(likelihood, 2):
        steps = 2e-4 * np.eye(theta.size)
        near, far = ((each(theta + n * steps) - each(theta - n * steps)) / 2e-4 for n in (1, 2))
        rounding = 1e-10 * abs(each(theta))
        np.testing.assert_allclose(
            likelihood.value_and_gradient(theta)[1], (8 * near - far) / 12, rtol=1e-6, atol=rounding
        )


def test_gradient_on_the_wide_range_path():
    sources = PointSources([1.0], LogUniform(1e-8, 1), [Uniform(50, 70), 0], [Uniform(1e-3, 1)])
    likelihood = nptf.Likelihood(
        flat_sky([900]), Model(a=Poissonian([1.0], Uniform(0, 2)), b=sources)
    )
    theta = np.array([1, -6, 60, 0.001])
    steps = np.diag(1e-5 * theta)
    assert likelihood(theta) < -750
    expected = (likelihood(theta + steps) - likelihood(theta - steps)) / (2e-5 * theta)
    np.testing.assert_allclose(likelihood.value_and_gradient(theta)[1], expected, rtol=1e-6)


def free_likelihood():
    wide = Uniform(-5, 5)
    sources = PointSources(np.linspace(0, 1, 24), wide, [wide] * 3, [wide] * 2)
    return nptf.Likelihood(
        flat_sky(np.arange(24), np.linspace(1, 1.1, 24)),
        Model(a=Poissonian(np.ones(24), wide), b=sources),
    )


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (0, -0.1),
        (1, -1e-9),
        (2, 1.0),
        (4, 2.0),
        (5, 0.5),
        (6, 0.0),
        (6, -1),
        (3, np.nan),
        (5, np.inf),
    ],
)
def test_outside_the_domain_is_minus_infinity(place, value):
    likelihood, theta = free_likelihood(), np.array([1, 0.1, 3, 1.5, 0, 4, 1.0])
    assert np.isfinite(likelihood(theta))
    theta[place] = value
    assert likelihood(theta) == likelihood([theta])[0] == -np.inf
    assert likelihood.value_and_gradient(theta)[0] == -np.inf
    assert not likelihood.value_and_gradient(theta)[1].any()
    assert np.all(likelihood.pixel_log_like(theta) == -np.inf)


@given(st.lists(st.floats() | st.floats(0, 5), min_size=7, max_size=7), st.booleans())
@example([0, 1, 2, 0, -613587, 1, 3.4e-303], False)
def test_no_theta_gives_nan_or_a_probability_above_one(theta, in_domain):
    if in_domain:
        theta = np.abs(theta)
        theta[2], theta[4], theta[5:] = 1 + theta[2], 2 - theta[4], np.sort(theta[5:])[::-1]
    likelihood = free_likelihood()
    assert likelihood(theta) <= 0
    assert np.all(likelihood.pixel_log_like(theta) <= 1e-9)
    assert not np.isnan(likelihood.value_and_gradient(theta)[1]).any()


@pytest.mark.parametrize("with_sources", [False, True])
def test_counts_where_nothing_is_expected(with_sources):
    sources = {"b": PointSources([0, 0, 1], 1, [3, 0], [1])} if with_sources else {}
    likelihood = nptf.Likelihood(
        flat_sky([0, 2, 1]), Model(a=Poissonian([0, 0, 1], Uniform(0, 2)), **sources)
    )
    assert likelihood([1]) == -np.inf
    assert likelihood.pixel_log_like([1])[:2].tolist() == [0, -np.inf]
    with pytest.raises(nptf.InputError, match=r"expects nothing.*pixel 1"):
        nptf.sample(likelihood)


def test_poissonian_likelihood_and_its_gradient():
    rng = np.random.default_rng(2)
    templates = 10 ** rng.uniform(-3, 7, (2, 40_001))
    mean = [1.1, -1e-11] @ templates
    counts = rng.poisson(mean)
    model = Model(
        a=Poissonian(templates[0], Uniform(0, 2)), b=Poissonian(templates[1], Uniform(-1, 1))
    )
    likelihood = nptf.Likelihood(flat_sky(counts), model)
    value, gradient = likelihood.value_and_gradient([1.1, -1e-11])
    assert value == pytest.approx(stats.poisson.logpmf(counts, mean).sum(), rel=1e-8)
    np.testing.assert_allclose(gradient, templates @ (counts / mean - 1), rtol=1e-8)
    assert likelihood([1.1, -1e-3]) == -np.inf


def test_objects_pickle_and_stay_unchanged():
    likelihood = toy_likelihood(TRUTH, psf=nptf.psf.gaussian(2, nside=8))
    assert pickle.loads(pickle.dumps(likelihood))(TRUTH) == likelihood(TRUTH)
    for owner, name in [
        (likelihood, "sky"),
        (likelihood.sky, "counts"),
        (likelihood.psf, "weights"),
        (likelihood.model["flat"], "norm"),
    ]:
        assert type(owner).__name__ in repr(owner) and "object at" not in repr(owner)
        with pytest.raises(AttributeError):
            setattr(owner, name, None)
    with pytest.raises(ValueError, match="read-only"):
        likelihood.sky.counts[0] = 1


@pytest.mark.slow
def test_import_loads_no_plotting_sampler_or_mpi():
    loaded = run_script("import sys, nptf_rs, nptf_rs.compat; print(*sys.modules)").stdout.split()
    assert "nptf_rs._core" in loaded
    assert not {"matplotlib", "corner", "dynesty", "pymultinest", "mpi4py", "jax"} & set(loaded)
