"""Modes of unlike size are each found and weighed, or the run says that they were not."""

import pytest

import modes
import nptf_rs as nptf


@pytest.mark.parametrize("sampler", ["dynesty", "nuts"])
@pytest.mark.parametrize("case", modes.CASES)
@pytest.mark.slow
def test_both_modes_are_weighed(case, sampler, tmp_path):
    nptf.sample(modes.likelihood(case), tmp_path, seed=1, sampler=sampler, progress=False)
    posterior = nptf.load(tmp_path)
    mass_error, evidence_error = modes.errors(posterior)
    assert posterior.is_trusted and mass_error < 0.04 and evidence_error < 0.1
    assert posterior.modes["mass"].to_list() == pytest.approx(modes.MASSES, abs=0.04)
    assert posterior.modes["m.x3"].to_list() == pytest.approx(modes.CENTERS, abs=0.005)


@pytest.mark.parametrize(
    "options", [{"sampler": "dynesty", "live_points": 50}, {"sampler": "nuts"}], ids=str
)
def test_a_mode_that_was_seen_but_not_kept_is_owned_up_to(options, monkeypatch):
    monkeypatch.setattr("nptf_rs.inference.modes._MAX_PEAKS", 1)
    with pytest.warns(nptf.FitWarning, match="modes that were seen could not be weighed"):
        posterior = nptf.sample(modes.likelihood("half as wide"), seed=1, progress=False, **options)
    assert not posterior.is_trusted
