"""Scans and best fits with a Gaussian field, against the dense covariance."""

import json
import sys

import numpy as np
import pytest
from scipy.special import logsumexp

import nptf_rs as nptf
import workloads
from field_fits import (
    AMPLITUDE,
    LENGTH,
    LIGHT,
    RIDGE,
    counts,
    exact,
    exact_smooth,
    grid_points,
    image,
    matern,
    smooth_fit,
    write_field_fit,
)
from nptf_rs import Model, Poissonian, plots
from nptf_rs.fit_file import read_fit
from nptf_rs.inference.modes import Peak
from nptf_rs.inference.nuts import tuning
from nptf_rs.inference.nuts.chains import gradient_log_posterior
from nptf_rs.inference.ranks import Ranks
from nptf_rs.shapes import GaussianField
from support import COMMAND, killed_chains, run, run_script


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field") / "run"
    return nptf.sample(smooth_fit(), folder, **LIGHT), folder


def test_the_evidence_and_the_map_are_the_exact_ones():
    posterior = nptf.sample(smooth_fit(0.25, 2, 1), seed=1, progress=False)
    expected, mean, spread = exact_smooth(1, 0.25, 2)
    assert posterior.is_trusted and posterior.log_evidence == pytest.approx(expected, abs=0.1)
    low, median, high = (np.log(posterior.field_map("gas", q)).ravel() for q in (0.16, 0.5, 0.84))
    assert np.abs((median - mean) / spread).max() < 0.3
    assert (high - low) / 2 == pytest.approx(spread, rel=0.2)
    sigmas = posterior.field_significance("gas").ravel()
    assert sigmas == pytest.approx(mean / spread, rel=0.15, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("has_stalled", [False, True])
def test_a_floating_amplitude_and_length_against_quadrature(has_stalled, monkeypatch):
    if has_stalled:
        for name, value in {"_WASTED": -1, "_FIRST_MENDING": 50, "_MAX_TRIALS": 200}.items():
            monkeypatch.setattr(f"nptf_rs.inference.nuts.tuning.{name}", value)
    posterior = nptf.sample(smooth_fit(norm=1), seed=1, progress=False)
    middles = (np.arange(14) + 0.5) / 14
    amplitudes, lengths = (10 ** prior.transform(middles) for prior in (AMPLITUDE, LENGTH))
    grid = np.array([[exact_smooth(1, a, b, 300)[0] for b in lengths] for a in amplitudes])
    assert posterior.is_trusted
    assert posterior.log_evidence == pytest.approx(logsumexp(grid) - np.log(grid.size), abs=0.15)
    weights = np.exp(grid - logsumexp(grid))
    for name, values, axis in (("gas.amplitude", amplitudes, 1), ("gas.length", lengths, 0)):
        found = np.log(posterior.samples[name].to_numpy())
        assert found.mean() == pytest.approx(
            weights.sum(axis) @ np.log(values), abs=found.std() / 5
        )


@pytest.mark.slow
def test_two_fields_on_one_shape_are_one_with_the_sum_of_their_covariances():
    gas = Poissonian(GaussianField(GaussianField(RIDGE, 0.2, 4), 0.1, 1), 0.8)
    model = Model(gas=gas, flat=Poissonian(np.ones_like(RIDGE), 4))
    posterior = nptf.sample(nptf.Likelihood(image(counts()), model), seed=1, progress=False)
    covariance = 0.2**2 * matern(grid_points(), 4) + 0.1**2 * matern(grid_points(), 1)
    expected, mean, spread = exact(counts(), 0.8 * RIDGE, covariance, 4)
    assert posterior.is_trusted and posterior.log_evidence == pytest.approx(expected, abs=0.1)
    assert np.abs((np.log(posterior.field_map("gas")).ravel() - mean) / spread).max() < 0.3


@pytest.mark.slow
def test_two_bands_with_one_field_are_their_sum_and_a_binomial_split():
    from scipy.stats import binom

    low = np.random.default_rng(0).binomial(counts(), 0.7)
    bins = {
        "low": smooth_fit(0.25, 2, 0.7).with_counts(low),
        "high": smooth_fit(0.25, 2, 0.3).with_counts(counts() - low),
    }
    joint = nptf.JointLikelihood(bins, ["gas.field"], same_sources=True)
    posterior = nptf.sample(joint, seed=1, progress=False)
    expected = exact_smooth(1, 0.25, 2)[0] + binom.logpmf(low, counts(), 0.7).sum()
    assert posterior.is_trusted and posterior.log_evidence == pytest.approx(expected, abs=0.1)
    assert np.array_equal(posterior.field_map("gas"), posterior.field_map("gas", energy_bin="high"))


@pytest.mark.parametrize("case", [0, 1])
@pytest.mark.slow
def test_the_evidence_of_the_inner_galaxy_is_the_references(case, shared):
    given = json.loads((shared / "reference" / "gaussian_field.json").read_bytes())["cases"][case]
    likelihood = workloads.field_case(given)
    assert likelihood({}) == pytest.approx(given["log_like_without_field"], abs=1e-3)
    posterior = nptf.sample(likelihood, **LIGHT)
    assert posterior.is_trusted
    assert posterior.log_evidence == pytest.approx(given["log_evidence"], abs=0.6)


@pytest.mark.slow
def test_chains_start_where_the_field_and_the_sources_share_the_small_scales(shared):
    path = workloads.ROOT / "examples" / "inner_galaxy_field.toml"
    likelihood = read_fit(path, shared / "fermi_573_weeks").likelihood
    ranks = Ranks(likelihood)
    start = tuning.start(ranks, 1, None)
    center = Peak.from_row(start.peaks[0]).center[None]
    peak = likelihood.space.coordinates.physical(
        list(gradient_log_posterior(ranks).named(center).T)
    )
    # Two errors to each side of the posterior's medians.
    assert 0.11 < peak["gas.amplitude"] < 0.19
    assert 2.4 < peak["gas.length"] < 6.2


def test_tables_show_the_named_parameters_and_a_folder_keeps_the_map(scanned):
    posterior, names = nptf.load(scanned[1]), ["gas.norm", "gas.amplitude", "gas.length"]
    assert posterior.likelihood is None and posterior.is_trusted
    assert posterior.convergence["name"].to_list() == names
    assert [name for name in posterior.samples.columns if name != "log_likelihood"] == names
    assert not any("field" in name for name in posterior.summary()["name"])
    assert np.array_equal(posterior.field_map("gas"), scanned[0].field_map("gas"))
    assert plots.field(posterior).axes[0].get_title() == "Factor on gas"
    with pytest.raises(nptf.InputError, match="component with a field"):
        posterior.field_map("glow")


def test_coefficients_that_have_not_mixed_are_not_trusted():
    options = {"max_calls": 1, "tune": 20}
    with pytest.warns(nptf.FitWarning, match=r"gas\.field"):
        posterior = nptf.sample(
            smooth_fit(0.25, 2, 1), sampler_options=options, **LIGHT | {"effective_samples": 5000}
        )
    assert not posterior.is_trusted


def test_a_best_fit_integrates_the_field_out():
    best = nptf.fit(smooth_fit())
    norm, amplitude, length = best.values.values()
    top = exact_smooth(norm, amplitude, length)[0]
    assert best.log_like == pytest.approx(top, abs=0.1)
    for factor in (0.7, 1.4):
        assert exact_smooth(norm, factor * amplitude, length)[0] < top
        assert exact_smooth(norm, amplitude, factor * length)[0] < top
    plain = nptf.Likelihood(image(counts()), Model(gas=Poissonian(RIDGE, nptf.Uniform(0.5, 2))))
    gain = 2 * (top - nptf.fit(plain).log_like)
    assert nptf.test_statistic(plain, best) == pytest.approx(gain, abs=0.2)


def test_a_profile_and_its_error_allow_for_the_field():
    best, norms = nptf.fit(smooth_fit(0.25, 2)), [0.8, 1.0, 1.3]
    expected = [exact_smooth(norm, 0.25, 2)[0] for norm in norms]
    assert nptf.profile(best, "gas.norm", norms)["log_likelihood"].to_list() == pytest.approx(
        expected, abs=0.1
    )
    curvature = -2 * np.polyfit(np.log(norms), expected, 2)[0]
    error = best.summary()["error"][0] / best.values["gas.norm"]
    assert error == pytest.approx(curvature**-0.5, rel=0.1)


KILLED_SCAN = killed_chains("""
from field_fits import *
nptf.sample(smooth_fit(), sys.argv[1], checkpoint_seconds=0, **LIGHT | {"progress": True})
""")


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize(("rounds", "before", "after"), [(12, 1, 2), (34, 2, 1)])
@pytest.mark.slow
def test_a_killed_scan_resumes_on_other_ranks(rounds, before, after, scanned, tmp_path):
    assert run_script(KILLED_SCAN, tmp_path, rounds, ranks=before, check=False).returncode != 0
    assert "resuming" in run_script(KILLED_SCAN, tmp_path, 0, ranks=after).stderr
    resumed, whole = nptf.load(tmp_path), scanned[0]
    error = np.hypot(resumed.log_evidence_error, whole.log_evidence_error)
    assert resumed.is_trusted
    assert resumed.log_evidence == pytest.approx(whole.log_evidence, abs=4 * error)


@pytest.mark.slow
def test_the_commands_say_what_was_chosen_and_draw_the_field(tmp_path):
    fit = write_field_fit(tmp_path)
    assert "100 coefficients" in run([*COMMAND, "check", fit]).stdout
    assert "field integrated out" in run([*COMMAND, "fit", fit]).stdout
    printed = run([*COMMAND, "run", fit, "--out", tmp_path / "run"]).stdout
    assert "The field gas.field has 100 nodes" in printed and "gas.amplitude" in printed
    assert "The Gaussian field" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
