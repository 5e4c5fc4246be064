"""Modes of unlike size are each found and weighed, or the run says that they were not."""

import re

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from scipy.special import ndtr

import modes
import nptf_rs as nptf
from nptf_rs.inference.ascent import climb_together
from nptf_rs.inference.modes import find_modes, unseen_basin
from nptf_rs.inference.nuts.chains import gradient_log_posterior
from nptf_rs.inference.ranks import Ranks


@pytest.mark.parametrize("sampler", ["dynesty", "nuts"])
@pytest.mark.parametrize("case", modes.CASES)
@pytest.mark.slow
def test_both_modes_are_weighed(case, sampler, tmp_path):
    nptf.sample(modes.likelihood(case), tmp_path, seed=1, sampler=sampler, progress=False)
    posterior = nptf.load(tmp_path)
    mass_error, evidence_error = modes.errors(posterior)
    assert posterior.is_trusted and mass_error < 0.04 and evidence_error < 0.1
    assert posterior.modes["mass"].to_list() == pytest.approx(modes.MASSES, abs=0.04)
    assert posterior.modes["m.x0"].to_list() == pytest.approx(modes.CASES[case][0][:, 0], abs=0.01)


@pytest.mark.parametrize("case", modes.CASES)
@pytest.mark.slow
def test_the_search_finds_both_peaks_on_every_seed(case):
    ranks = Ranks(modes.likelihood(case))
    for seed in range(3):
        search = find_modes(ranks, gradient_log_posterior, np.random.default_rng(seed))
        centers = ndtr([peak.center for peak in search.peaks])
        assert centers == pytest.approx(modes.CASES[case][0], abs=0.02)
        assert unseen_basin(search.starts) < 0.04


def test_climbs_reach_the_end_of_a_curved_ridge_from_inside_the_domain():
    def evaluate(points):
        heights = [-rosen(point) if point[0] > -2 else -np.inf for point in points]
        return np.array(heights), -np.array([rosen_der(point) for point in points])

    starts = np.array([[-1.2, 1], [-3, 0], [2, -2]])
    ends, heights = climb_together(evaluate, starts, lambda _, own: own > np.inf)
    assert ends == pytest.approx(np.ones((2, 2)), abs=0.1) and heights.min() > -0.01


@pytest.mark.parametrize(
    "options", [{"sampler": "dynesty", "live_points": 50}, {"sampler": "nuts"}], ids=str
)
def test_a_mode_that_was_seen_but_not_kept_is_owned_up_to(options, monkeypatch):
    monkeypatch.setattr("nptf_rs.inference.modes._MAX_PEAKS", 1)
    with pytest.warns(nptf.FitWarning, match="modes that were seen could not be weighed"):
        posterior = nptf.sample(modes.likelihood("half as wide"), seed=1, progress=False, **options)
    assert not posterior.is_trusted


@pytest.mark.slow
@pytest.mark.parametrize("is_noticed_at_once", [True, False])
def test_a_mode_whose_live_points_lost_a_direction_is_weighed(is_noticed_at_once, monkeypatch):
    """With this seed, dynesty's draws in the heavier mode are 100 times too thin."""
    if not is_noticed_at_once:
        monkeypatch.setattr("nptf_rs.inference.evidence.refine._COLLAPSED", 0)
    likelihood = modes.likelihood("thin along one axis")
    posterior = nptf.sample(likelihood, seed=83, sampler="dynesty", progress=False)
    assert posterior.is_trusted and max(modes.errors(posterior)) < 0.04


def scan_of_a_peak_on_a_plateau(widths, seed):
    shape = modes.TwoModes(np.full((2, 6), 0.5), np.repeat(widths, 6).reshape(2, 6))
    sky, model = nptf.Sky([0], 1, pixel_area=1), nptf.Model(m=nptf.Poissonian(shape))
    return nptf.sample(nptf.Likelihood(sky, model), seed=seed, sampler="nuts", progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_chains_that_leave_out_a_plateau_say_how_much_it_holds(seed):
    with pytest.warns(nptf.FitWarning, match="wide, low plateau"):
        posterior = scan_of_a_peak_on_a_plateau([0.08, 0.004], seed)
    share = int(re.search(r"left out about (\d+)%", posterior.notes[0])[1]) / 100
    assert not posterior.is_trusted and share == pytest.approx(modes.MASSES[0], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_that_the_chains_reach_is_no_fault(seed):
    posterior = scan_of_a_peak_on_a_plateau([0.04, 0.02], seed)
    assert posterior.is_trusted and modes.errors(posterior)[1] < 0.1


def test_a_fit_of_few_pixels_has_a_wider_search():
    ranks = Ranks(modes.likelihood("half as wide"))
    assert find_modes(ranks, gradient_log_posterior, np.random.default_rng(1)).starts > 600
