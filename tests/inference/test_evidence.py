"""ln Z against closed forms and direct quadrature."""

import sys

import numpy as np
import pytest
from scipy import special, stats

import nptf_rs as nptf
import workloads
from nptf_rs import LogUniform, Model, PointSources, Poissonian, Uniform
from nptf_rs.inference.draws import Draws
from nptf_rs.inference.evidence.pareto import pareto_k
from nptf_rs.inference.evidence.refine import Refinement
from nptf_rs.inference.evidence.trust import evidence_report
from nptf_rs.inference.settings import Settings
from support import QUICK, TRUTH, flat_sky, quadrature, run_script, toy_likelihood

SAMPLERS = ["dynesty", pytest.param("multinest", marks=pytest.mark.multinest)]
ONES = np.ones(500)


def assert_evidence(posterior, expected):
    assert posterior.is_trusted and posterior.effective_samples >= 2000
    assert posterior.log_evidence_error < 0.03
    assert abs(posterior.log_evidence - expected) < 4 * posterior.log_evidence_error
    own, error = posterior.sampler_log_evidence
    assert abs(own - expected) < 5 * error


def population_likelihood(truth, **law):
    likelihood = nptf.Likelihood(
        flat_sky(0 * ONES), Model(flat=Poissonian(ONES), ps=PointSources(ONES, **law))
    )
    return likelihood.with_counts(nptf.simulate(likelihood, truth, seed=1))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("high", [10, 2.8], ids=["inside", "against the prior's edge"])
def test_one_poissonian_template(high, sampler):
    counts = np.random.default_rng(1).poisson(3 * ONES)
    likelihood = nptf.Likelihood(flat_sky(counts), Model(flat=Poissonian(ONES, Uniform(0, high))))
    shape, exact = counts.sum() + 1, stats.gamma(counts.sum() + 1, scale=1 / 500)
    expected = (
        special.gammaln(shape)
        - shape * np.log(500)
        + exact.logcdf(high)
        - special.gammaln(counts + 1).sum()
        - np.log(high)
    )
    posterior = nptf.sample(likelihood, seed=1, sampler=sampler, progress=False)
    assert_evidence(posterior, expected)
    quantiles = exact.ppf(np.array([0.16, 0.5, 0.84]) * exact.cdf(high))
    assert posterior.summary().row(0)[1:4] == pytest.approx(
        quantiles, abs=0.08 * (quantiles[2] - quantiles[0])
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_two_parameter_population(sampler):
    truth = {"ps.norm": 0.02, "ps.break_1": 10}
    likelihood = population_likelihood(
        truth, norm=LogUniform(1e-3, 1), indices=[3, 0], breaks=[Uniform(2, 30)]
    )
    assert_evidence(
        nptf.sample(likelihood, seed=1, sampler=sampler, progress=False),
        quadrature(likelihood, 150)[0],
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_two_unequal_modes(seed):
    # Either population can be the bright one, and a prior favours one of the two ways.
    breaks = LogUniform(2, 100), Uniform(2, 100)
    model = Model(
        {
            f"ps{i}": PointSources(ONES, nptf.ExpectedCounts(2500), [8, -4], [prior])
            for i, prior in enumerate(breaks)
        }
    )
    likelihood = nptf.Likelihood(flat_sky(0 * ONES), model)
    likelihood = likelihood.with_counts(
        nptf.simulate(likelihood, {"ps0.break_1": 10, "ps1.break_1": 40}, seed=1)
    )
    expected, theta, weights = quadrature(likelihood, 150)
    share = weights[10 ** theta[:, 0] < theta[:, 1]].sum()
    assert 0.6 < share < 0.95
    posterior = nptf.sample(likelihood, seed=seed, progress=False)
    assert_evidence(posterior, expected)
    assert (
        posterior.samples["ps0.break_1"] < posterior.samples["ps1.break_1"]
    ).mean() == pytest.approx(share, abs=0.04)


def test_the_part_of_a_prior_outside_the_domain_still_counts():
    law = {"norm": 0.02, "breaks": [10]}
    inside = population_likelihood({"ps.index_1": 3}, indices=[Uniform(1, 5), 0], **law)
    with pytest.warns(nptf.FitWarning):
        wider = inside.with_model(
            Model(flat=Poissonian(ONES), ps=PointSources(ONES, indices=[Uniform(-35, 5), 0], **law))
        )
    assert_evidence(
        nptf.sample(wider, seed=1, progress=False), quadrature(inside, 2000)[0] - np.log(10)
    )


def test_a_flat_likelihood():
    likelihood = nptf.Likelihood(
        flat_sky([2]), Model(a=Poissonian([2.0]), unseen=Poissonian([0.0], Uniform(0, 1)))
    )
    assert nptf.sample(likelihood, seed=1, **QUICK).log_evidence == pytest.approx(
        stats.poisson.logpmf(2, 2), abs=0.05
    )


@pytest.mark.slow
def test_refinement_mends_a_poor_first_stage():
    likelihood = toy_likelihood(TRUTH)
    good = nptf.sample(likelihood, seed=1, progress=False)
    poor = nptf.sample(
        likelihood,
        seed=1,
        live_points=12,
        tolerance=100,
        sampler_options={"walks": 3},
        progress=False,
    )
    assert abs(poor.sampler_log_evidence[0] - good.log_evidence) > 3
    assert poor.is_trusted
    assert poor.log_evidence == pytest.approx(
        good.log_evidence, abs=4 * np.hypot(good.log_evidence_error, poor.log_evidence_error)
    )


@pytest.mark.parametrize(
    ("gap", "k", "words"),
    [(0.5, 0.3, []), (2.1, 0.3, ["disagree"]), (0.5, 0.9, ["not to be trusted"])],
)
def test_disagreement_and_a_heavy_tail_are_said_plainly(gap, k, words):
    first, refined = (
        Draws(ONES, ONES, ONES, value, error, 1) for value, error in [(gap, 0.2), (0, 0.02)]
    )
    notes = evidence_report(Settings(), first, Refinement(refined, 2500, k))["notes"]
    assert len(notes) == len(words) and all(word in notes[0] for word in words)


@pytest.mark.slow
def test_a_spent_budget_and_no_refinement_are_said_plainly():
    likelihood = toy_likelihood(TRUTH)
    with pytest.warns(nptf.FitWarning, match="not to be trusted: it spent its budget"):
        short = nptf.sample(likelihood, seed=1, max_refinement_calls=300, **QUICK)
    raw = nptf.sample(likelihood, seed=1, refine=False, **QUICK)
    assert not short.is_trusted and not raw.is_trusted
    assert short.calls == raw.calls + 300
    assert (
        raw.sampler_log_evidence
        == short.sampler_log_evidence
        == (raw.log_evidence, raw.log_evidence_error)
    )
    assert raw.pareto_k is None and "not refined" in raw.notes[0]


@pytest.mark.parametrize("shape", [-0.5, 0.3, 1.0])
def test_pareto_k_finds_the_tail(shape):
    weights = stats.genpareto(shape).rvs(200_000, random_state=1)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.15)


@pytest.mark.slow
def test_a_seed_repeats_a_scan_on_any_number_of_threads():
    one, two = (
        nptf.sample(toy_likelihood(TRUTH, threads=threads), seed=5, **QUICK) for threads in (1, 2)
    )
    assert one.samples.equals(two.samples)


@pytest.mark.slow
def test_default_scan_of_the_fermi_maps(shared):
    reference = workloads.reference("posteriors")["galactic_center_disk_only"]
    posterior = nptf.sample(
        workloads.likelihood("galactic_center_disk_only"), seed=1, progress=False
    ).uncorrected
    assert abs(posterior.log_evidence - reference["log_evidence"]) < 4 * np.hypot(
        posterior.log_evidence_error, reference["error"]
    )
    low, median, high = np.transpose(reference["quantiles_16_50_84"])
    assert np.all(np.abs(np.median(posterior.theta, axis=0) - median) < 0.15 * (high - low) / 2)


def test_a_missing_multinest_library_is_an_error_not_an_exit(capsys, monkeypatch, tmp_path):
    # As pymultinest does when it finds no library.
    (tmp_path / "pymultinest.py").write_text("print('ERROR'); raise SystemExit(1)", "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pymultinest", raising=False)
    with pytest.raises(nptf.RunError, match=r"libmultinest.*not found.*install"):
        nptf.sample(toy_likelihood(TRUTH), sampler="multinest")
    assert capsys.readouterr().out == ""


@pytest.mark.multinest
def test_multinest_takes_options_and_long_paths(tmp_path):
    folder, dumps = tmp_path / ("long" * 40) / ("é" * 60), []
    options = {
        "importance_nested_sampling": True,
        "dump_callback": lambda *values: dumps.append(values[1]),
    }
    posterior = nptf.sample(
        toy_likelihood(TRUTH), folder, seed=1, sampler="multinest", sampler_options=options, **QUICK
    )
    assert set(dumps) == {50} and nptf.load(folder).log_evidence == posterior.log_evidence
    with pytest.raises(nptf.InputError, match="Did you mean 'multimodal'"):
        nptf.sample(
            toy_likelihood(TRUTH), sampler="multinest", sampler_options={"multimodel": True}
        )


@pytest.mark.slow
@pytest.mark.multinest
@pytest.mark.parametrize(
    "fault", ["raise ZeroDivisionError", "os.kill(os.getpid(), signal.SIGINT)"]
)
@pytest.mark.parametrize("call", [20, 700])
def test_multinest_hands_back_an_exception_and_can_run_again(fault, call):
    script = f"""
import os, signal, nptf_rs as nptf
from support import *
likelihood, calls, usual = toy_likelihood(TRUTH), [], nptf.Likelihood.__call__
def faulty(self, theta):
    calls.append(1)
    if len(calls) == {call}:
        {fault}
    return usual(self, theta)
nptf.Likelihood.__call__ = faulty
try:
    nptf.sample(likelihood, sampler="multinest", seed=1, **QUICK)
except (ZeroDivisionError, KeyboardInterrupt):
    print("caught after", len(calls), "calls")
print(nptf.sample(likelihood, sampler="multinest", seed=1, **QUICK))
"""
    output = run_script(script).stdout
    assert f"caught after {call} calls" in output and "Posterior(ln Z" in output


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This run is not to be trusted")
@pytest.mark.parametrize(
    ("prior", "sampler", "can_follow"),
    [
        (nptf.Normal(1, 0.1), "dynesty", False),
        (nptf.Normal(1, 0.1), "nuts", True),
        (nptf.Normal(1, 0.1, 0, 2), "nuts", False),
        (stats.norm(1, 0.1), "nuts", False),
        (nptf.Normal(1, 0.3), "dynesty", True),
        (nptf.Normal(5, 0.1), "dynesty", True),
    ],
)
def test_data_far_in_a_priors_tail_are_followed_or_not_trusted(prior, sampler, can_follow):
    likelihood = nptf.Likelihood(flat_sky(3 * ONES), Model(a=Poissonian(ONES, prior)))
    options = {"max_calls": 20_000} if sampler == "nuts" else None
    found = nptf.sample(likelihood, seed=1, sampler=sampler, sampler_options=options)
    assert found.is_trusted == can_follow
    assert any("tail of its prior" in note for note in found.notes) != can_follow
    if can_follow:
        norms = np.linspace(1, 5, 4001)[:, None]
        heights = likelihood(norms) + likelihood.log_prior(norms)
        assert found.log_evidence == pytest.approx(special.logsumexp(heights, b=1e-3), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_both_arms_of_a_bent_ridge_are_kept(seed):
    """Only a + b is known, so ln(a / b) is uniform between the ends that the priors leave it."""
    ones, ends = np.ones(192), {"a": (2e-6, 20), "b": (2e-3, 200)}
    model = Model({name: Poissonian(ones, LogUniform(*own)) for name, own in ends.items()})
    likelihood = nptf.Likelihood(flat_sky(10 * ones), model)
    low, high = -np.log(10 / 2e-6 - 1), np.log(10 / 2e-3 - 1)
    wanted = special.gammaln(1920) - 1920 * np.log(192) - 192 * special.gammaln(11)
    wanted += np.log((high - low) / np.log(1e7) / np.log(1e5))
    found = nptf.sample(likelihood, seed=seed, progress=False)
    assert found.log_evidence == pytest.approx(wanted, abs=0.1)
    share = (found.samples["a.norm"] > found.samples["b.norm"]).mean()
    assert share == pytest.approx(high / (high - low), abs=0.05)
