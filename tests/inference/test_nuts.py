"""Gradient sampling against closed forms and quadrature, and what it says of itself."""

import json
import sys

import numpy as np
import pytest
from scipy import signal, stats

import modes
import nptf_rs as nptf
from nptf_rs import LogUniform, Model, Poissonian, Uniform
from nptf_rs.inference.convergence import Convergence
from nptf_rs.inference.nuts.chains import IS_DIVERGENT, Chains
from nptf_rs.model.priors import Beta
from support import (
    COMMAND,
    QUICK,
    TOY_TOML,
    TRUTH,
    flat_sky,
    killed_chains,
    quadrature,
    run,
    run_script,
    toy_likelihood,
    write_toy_fit,
)

NUTS = {"sampler": "nuts", "seed": 1, "progress": False}


def separate_pixels(count):
    """Each norm has a pixel to itself, so its posterior is a cut gamma distribution."""
    counts = np.arange(count) % 7
    model = Model({f"c{i}": Poissonian(np.eye(count)[i], Uniform(0, 8)) for i in range(count)})
    return nptf.Likelihood(flat_sky(counts), model), stats.gamma(counts + 1)


@pytest.fixture(scope="module")
def toy_chains(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chains") / "run"
    return nptf.sample(toy_likelihood(TRUTH), folder, **NUTS), folder


@pytest.mark.slow
def test_forty_parameters_get_nuts_and_the_exact_evidence(capsys):
    likelihood, exact = separate_pixels(40)
    posterior = nptf.sample(likelihood, seed=1)
    assert posterior.sampler == "nuts" and "40 parameters with nuts" in capsys.readouterr().err
    assert posterior.is_trusted and posterior.log_evidence_error < 0.05
    assert posterior.log_evidence == pytest.approx(
        np.sum(exact.logcdf(8) - np.log(8)), abs=4 * posterior.log_evidence_error
    )
    ranks = exact.cdf(np.median(posterior.theta, axis=0)) / exact.cdf(8)
    assert ranks == pytest.approx(0.5, abs=0.1)
    table = posterior.convergence
    assert table["r_hat"].max() <= 1.02
    assert min(table["bulk_samples"].min(), table["tail_samples"].min()) >= 400


@pytest.mark.slow
def test_the_error_of_the_evidence_is_honest():
    likelihood, exact = separate_pixels(8)
    runs = [nptf.sample(likelihood, **NUTS | {"seed": seed}) for seed in range(20)]
    expected = np.sum(exact.logcdf(8) - np.log(8))
    pulls = [(each.log_evidence - expected) / each.log_evidence_error for each in runs]
    assert 0.3 < np.sqrt(np.mean(np.square(pulls))) < 1.6


@pytest.mark.slow
def test_a_population_against_quadrature(toy_chains):
    posterior, _ = toy_chains
    expected, theta, weights = quadrature(posterior.likelihood, 70)
    assert posterior.is_trusted
    assert posterior.log_evidence == pytest.approx(expected, abs=4 * posterior.log_evidence_error)
    gaps = (posterior.theta.mean(axis=0) - weights @ theta) / posterior.theta.std(axis=0)
    assert np.abs(gaps).max() < 0.2
    assert posterior.run.log_like[:50] == pytest.approx(
        posterior.likelihood(posterior.run.theta[:50]), abs=1e-8
    )


@pytest.mark.parametrize(
    "prior",
    [
        LogUniform(0.1, 30),
        nptf.Normal(3, 0.5),
        nptf.Normal(1, 2, low=0.5, high=4),
        nptf.Normal(-20, 2, low=0),
        Beta(0.4, 2),
        stats.lognorm(0.7),
        stats.gamma(0.5),
        stats.rv_histogram(([1, 4, 2], [0, 1, 2, 4]), density=True).freeze(),
    ],
    ids=["log", "normal", "cut", "far tail", "beta", "log-normal", "gamma", "histogram"],
)
@pytest.mark.slow
def test_every_kind_of_prior(prior):
    likelihood = nptf.Likelihood(flat_sky([3, 1]), Model(a=Poissonian([1.0, 1.0], prior)))
    posterior = nptf.sample(likelihood, effective_samples=2000, **NUTS)
    expected, theta, weights = quadrature(likelihood, 20_000)
    assert posterior.is_trusted
    assert posterior.log_evidence == pytest.approx(expected, abs=0.03)
    assert weights[theta[:, 0] < np.median(posterior.theta)].sum() == pytest.approx(0.5, abs=0.05)


def test_the_diagnostics_are_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(1).standard_normal((4, 600, 3))
    draws = np.exp(signal.lfilter([1], [1, -0.8], noise, axis=1))
    draws[0, :, 1] *= 2
    draws[..., 2] += np.linspace(0, 1, 600)
    own, data = Convergence.of(draws), arviz.convert_to_dataset(draws)
    assert own.r_hat == pytest.approx(arviz.rhat(data)["x"].values, rel=1e-6)
    assert own.bulk_samples == pytest.approx(arviz.ess(data)["x"].values, rel=0.05)
    assert own.tail_samples == pytest.approx(arviz.ess(data, method="tail")["x"].values, rel=0.05)


def test_arviz_gets_the_real_chains(toy_chains):
    arviz = pytest.importorskip("arviz")
    posterior = nptf.load(toy_chains[1])
    data = posterior.to_arviz()
    assert data.posterior.sizes["chain"] == 4
    assert int(data.sample_stats["diverging"].sum()) == posterior.divergences
    for name, r_hat, *_ in posterior.convergence.iter_rows():
        assert float(arviz.rhat(data)[name]) == pytest.approx(r_hat)


def test_the_number_of_threads_changes_nothing(toy_chains):
    posterior = nptf.sample(toy_likelihood(TRUTH, threads=1), **NUTS)
    assert np.array_equal(posterior.theta, toy_chains[0].theta)


@pytest.mark.slow
def test_a_stored_run_keeps_its_sampler(toy_chains, tmp_path):
    posterior, folder = toy_chains
    again = nptf.sample(posterior.likelihood, folder, progress=False)
    assert (again.sampler, again.log_evidence) == ("nuts", posterior.log_evidence)
    with pytest.raises(nptf.RunError, match="inputs differ"):
        nptf.sample(posterior.likelihood, folder, sampler="dynesty")
    many = separate_pixels(15)[0]
    options = {"effective_samples": 10, "progress": False}
    nptf.sample(many, tmp_path, sampler="dynesty", **options)
    assert nptf.sample(many, tmp_path, **options).sampler == "dynesty"


def test_an_argument_of_nested_sampling_chooses_it():
    assert nptf.sample(separate_pixels(15)[0], refine=False, **QUICK).sampler == "dynesty"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_calls": 1}, "effective samples of"),
        ({"max_calls": 1, "max_depth": 2, "target_accept": 0.9999}, "chains disagree"),
    ],
)
@pytest.mark.slow
def test_chains_that_have_not_mixed_are_not_trusted(options, words):
    with pytest.warns(nptf.FitWarning, match=words):
        posterior = nptf.sample(toy_likelihood(TRUTH), sampler_options=options, **NUTS)
    assert not posterior.is_trusted


@pytest.mark.slow
def test_divergences_shorten_the_steps_and_keep_the_draws(monkeypatch):
    usual, steps = Chains.advance, []

    def diverging_at_first(self, draws, own, seed):
        rows = usual(self, draws, own, seed)
        if draws > 5:
            steps.append(own[0])
            rows[:, ::10, IS_DIVERGENT] = own[0] == steps[0]
        return rows

    monkeypatch.setattr(Chains, "advance", diverging_at_first)
    posterior = nptf.sample(separate_pixels(3)[0], **NUTS)
    assert steps[1] == steps[-1] == steps[0] / 2
    assert posterior.divergences == 20 and posterior.is_trusted
    steps.clear()
    with pytest.warns(nptf.FitWarning, match="10.0% of its draws diverged"):
        nptf.sample(separate_pixels(3)[0], sampler_options={"target_accept": 0.9}, **NUTS)


@pytest.mark.slow
def test_a_funnel_is_followed():
    """The brighter the component, the better its mixture is known."""
    shape = nptf.shapes.Mixture(dict(zip("abc", np.eye(3), strict=True)), nptf.Dirichlet(1))
    model = Model(
        glow=Poissonian(shape, LogUniform(1, 1e4)), flat=Poissonian(np.ones(3), Uniform(0, 1e4))
    )
    posterior = nptf.sample(nptf.Likelihood(flat_sky([3000] * 3), model), **NUTS)
    assert posterior.is_trusted and posterior.calls < 100_000
    # The flat part takes up the total, which leaves the pixels' differences.
    rng = np.random.default_rng(0)
    norms, weights = 3000 ** rng.random(10**6), rng.dirichlet([1] * 3, 10**6)
    chances = np.exp(-9 * norms**2 * np.sum((weights - 1 / 3) ** 2, axis=1) / (2 * 3000))
    for share, norm in zip((0.5, 0.9), np.quantile(posterior.theta[:, 0], [0.5, 0.9]), strict=True):
        error = np.sqrt(share * (1 - share) / 400)
        assert np.average(norms < 10**norm, weights=chances) == pytest.approx(share, abs=3 * error)


@pytest.mark.slow
def test_long_chains_are_thinned(monkeypatch):
    monkeypatch.setattr("nptf_rs.inference.nuts.sampler._ROOMY", 0)
    monkeypatch.setattr("nptf_rs.inference.nuts.sampler._REDUNDANT", 0.1)
    likelihood, exact = separate_pixels(3)
    options = {"effective_samples": 10**4, "sampler_options": {"max_calls": 40_000}}
    with pytest.warns(nptf.FitWarning, match="effective samples"):
        posterior = nptf.sample(likelihood, **NUTS, **options)
    assert 500 < len(posterior.run.weights) <= 1200
    expected = np.sum(exact.logcdf(8) - np.log(8))
    assert posterior.log_evidence == pytest.approx(expected, abs=0.03)


def test_coordinates_that_are_learnt_again_leave_the_result_right(monkeypatch):
    likelihood, exact = separate_pixels(3)
    plain = nptf.sample(likelihood, **NUTS)
    for name, value in {"_WASTED": -1, "_FIRST_MENDING": 50}.items():
        monkeypatch.setattr(f"nptf_rs.inference.nuts.tuning.{name}", value)
    posterior = nptf.sample(likelihood, **NUTS)
    assert posterior.is_trusted and posterior.log_evidence != plain.log_evidence
    assert posterior.log_evidence == pytest.approx(np.sum(exact.logcdf(8) - np.log(8)), abs=0.03)


@pytest.mark.slow
def test_each_mode_may_have_one_chain():
    likelihood = modes.likelihood("half as wide")
    posterior = nptf.sample(likelihood, sampler_options={"chains": 2}, **NUTS)
    assert posterior.is_trusted and max(modes.errors(posterior)) < 0.05


@pytest.mark.slow
def test_a_cliff_that_paths_keep_falling_from_is_not_trusted():
    def cliff(lon, lat, place):
        return np.full(lon.shape, 1.0 if place > 0.5 else 5000.0)

    model = Model(a=Poissonian(nptf.shapes.Custom(cliff, place=Uniform(0, 1))))
    likelihood = nptf.Likelihood(nptf.Sky(np.zeros(12), 1), model)
    with pytest.warns(nptf.FitWarning, match="of its draws diverged"):
        posterior = nptf.sample(likelihood, sampler_options={"max_calls": 1}, **NUTS)
    assert not posterior.is_trusted and posterior.divergences > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chains": 1}, "chains"),
        ({"target_accept": 1}, "below 1"),
        ({"walks": 5}, "option of NUTS"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(nptf.InputError, match=words):
        nptf.sample(toy_likelihood(TRUTH), sampler_options=options, **NUTS)


@pytest.mark.slow
def test_the_command_line_reports_the_chains(tmp_path):
    fit = write_toy_fit(tmp_path, TOY_TOML.replace("live_points = 50", 'name = "nuts"'))
    result = run([*COMMAND, "run", fit, "--out", tmp_path / "run"])
    assert "with nuts" in result.stderr and "R-hat ≤ 1.0" in result.stdout
    assert list((tmp_path / "run").rglob("triangle.*"))


KILLED_SCAN = killed_chains("""
from support import *
nptf.sample(toy_likelihood(TRUTH), sys.argv[1], seed=1, sampler="nuts", checkpoint_seconds=0)
""")


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize(("rounds", "before", "after"), [(15, 1, 2), (35, 2, 1), (35, 1, 3)])
@pytest.mark.slow
def test_killed_chains_resume_on_any_number_of_ranks(rounds, before, after, toy_chains, tmp_path):
    assert run_script(KILLED_SCAN, tmp_path, rounds, ranks=before, check=False).returncode != 0
    assert "resuming" in run_script(KILLED_SCAN, tmp_path, 0, ranks=after).stderr
    resumed, whole = nptf.load(tmp_path), toy_chains[0]
    error = np.hypot(resumed.log_evidence_error, whole.log_evidence_error)
    assert resumed.is_trusted
    assert resumed.log_evidence == pytest.approx(whole.log_evidence, abs=4 * error)
    assert (
        json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))["resumed_at_calls"][0]
        > 1000
    )
    # The tuning is kept too, so the chains go on as they would have.
    assert resumed.run.theta[:50] == pytest.approx(whole.run.theta[:50], rel=1e-6)


@pytest.mark.slow
def test_ranks_give_the_chains_of_one_process(toy_chains, tmp_path):
    run_script(KILLED_SCAN, tmp_path, 0, ranks=2)
    assert np.array_equal(nptf.load(tmp_path).run.theta, toy_chains[0].run.theta)
    assert nptf.load(tmp_path).log_evidence == toy_chains[0].log_evidence
