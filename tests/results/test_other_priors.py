"""Reweighting a run, and the marks on what leans on a prior."""

import numpy as np
import pytest
from scipy import stats

import nptf_rs as nptf
from nptf_rs import Dirichlet, ExpectedCounts, InputError, LogUniform, Normal, Uniform, laws
from nptf_rs.report import answer

FLAT, BARE = np.ones((24, 24)), {"background_test": False, "progress": False}
SLOPE = np.linspace(0.5, 1.5, 24) * FLAT
USUAL = {"sky.norm": Uniform(0, 2), "ps.break_1": Uniform(3, 30), "ps.index_2": Uniform(-1, 1.9)}


def fit_with(priors, psf=None):
    sky, own = nptf.Sky(FLAT, 1e10, pixel_area=np.radians(0.1) ** 2), USUAL | priors

    def model(norm, counts, knee, index):
        sources = nptf.PointSources(FLAT, ExpectedCounts(counts), [4, index], [knee])
        return nptf.Model(sky=nptf.Poissonian(FLAT, norm), ps=sources)

    counts = nptf.simulate(nptf.Likelihood(sky, model(1, 900, 10, 1.5), psf), seed=2)
    free = model(own["sky.norm"], Uniform(0, 3000), own["ps.break_1"], own["ps.index_2"])
    return nptf.Likelihood(sky.with_counts(counts), free, psf)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    nptf.sample(fit_with({}), path := tmp_path_factory.mktemp("run"), seed=1, **BARE)
    return path


def assert_alike(one, other):
    assert one.log_evidence == pytest.approx(other.log_evidence, abs=0.15)
    for own, (name, low, median, high, _) in zip(
        one.summary().rows()[:-1], other.summary().rows(), strict=False
    ):
        assert own[0] == name and abs(own[2] - median) < 0.3 * (high - low) / 2, name


@pytest.mark.parametrize(
    "priors",
    [
        {"ps.index_2": Uniform(-1, 1.4)},
        {"ps.break_1": LogUniform(3, 20)},
        {"ps.break_1": stats.gamma(25, scale=0.4), "ps.index_2": Normal(1.4, 0.2, -1, 1.9)},
        {"sky.norm": Uniform(0, 20)},
    ],
    ids=range(4),
)
def test_it_agrees_with_a_new_scan(priors, folder):
    other = nptf.load(folder).with_priors(priors)
    assert_alike(other, scanned := nptf.sample(fit_with(priors), seed=2, **BARE))
    assert other.run.record["parameters"] == scanned.run.record["parameters"]
    assert other.run.record["components"] == scanned.run.record["components"]


def test_a_corrected_run_stays_corrected():
    psf, priors = nptf.psf.gaussian(0.05, pixel_size=0.1), {"ps.index_2": Uniform(0.5, 1.7)}
    runs = [nptf.sample(fit_with(own, psf), seed=1, exact=False, **BARE) for own in ({}, priors)]
    other = runs[0].with_priors(priors)
    assert_alike(other, runs[1])
    assert other.is_corrected and other.uncorrected.log_evidence == other.log_evidence


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"sky.norm": Uniform(1.9, 2)}, "cannot be reweighted"),
        ({"ps.break_1": Uniform(3, 300)}, "few draws"),
        ({"ps.break_1": Uniform(40, 50)}, "cannot be reweighted"),
        ({"ps.break_1": Normal(10, 0.01)}, "effective samples would be left"),
        ({"ps.break_1": 10}, "to fix it a new scan"),
        ({"ps.brake_1": Uniform(3, 9)}, "ps.break_1"),
    ],
    ids=range(6),
)
def test_what_the_draws_cannot_carry_is_refused(priors, words, folder):
    with pytest.raises(InputError, match=words):
        nptf.load(folder).with_priors(priors)


@pytest.mark.parametrize(
    ("before", "after"), [(Uniform(0, 0.9), Uniform(0, 2)), (Uniform(1.1, 2), Normal(1, 1))]
)
def test_a_prior_is_not_widened_past_an_edge_that_the_draws_reach(before, after):
    sky = nptf.Sky(np.ones(48), 1e10)
    fit = nptf.Likelihood(sky, nptf.Model(a=nptf.Poissonian(np.ones(48), before)))
    with pytest.raises(InputError, match="few draws"):
        nptf.sample(fit, seed=1, **BARE).with_priors({"a.norm": after})


def test_a_mixture_takes_another_dirichlet_prior():
    def fit(concentration):
        parts = {"flat": FLAT, "slope": 1 + SLOPE / 9, "rise": 1 + SLOPE.T / 9}
        mixture = nptf.shapes.Mixture(parts, Dirichlet(concentration))
        return fit_with({}).with_model(nptf.Model(sky=nptf.Poissonian(mixture, Uniform(0, 9))))

    other = nptf.sample(fit(1), seed=1, **BARE).with_priors({"sky.weights": Dirichlet([3, 2, 1])})
    assert_alike(other, nptf.sample(fit([3, 2, 1]), seed=2, **BARE))


@pytest.mark.slow
def test_the_table_of_a_users_law_follows_its_samples():
    law = laws.Custom(lambda s, knee: np.exp(-s / knee), knee=Uniform(2, 8))
    model = nptf.Model(ps=nptf.PointSources(np.ones(12), ExpectedCounts(60), law=law))
    first = nptf.sample(nptf.Likelihood(nptf.Sky(np.arange(12), 1e10), model), seed=1, **BARE)
    other = first.with_priors({"ps.knee": Uniform(2, 3)})
    knees = other.samples["ps.knee"].to_numpy()
    wanted = 60 / knees * np.exp(-3 / knees)
    assert knees.max() < 3
    assert other.sources_above(3e-10)["ps"].to_numpy() == pytest.approx(wanted, rel=0.01)


def test_only_a_share_that_leans_on_a_prior_is_marked(folder):
    posterior = nptf.load(folder)
    shares = answer.shares(posterior)
    assert "ps.index_2" in shares[1].leans_on[0] and shares[1].cells()[1].endswith("*")
    assert "leans on the prior of" in answer.legend(posterior, shares)
    held = nptf.sample(fit_with({"ps.index_2": 0.0, "ps.break_1": 10}), seed=1, **BARE)
    assert "*" not in str([own.cells() for own in answer.shares(held)])


@pytest.mark.slow
def test_an_exact_run_keeps_its_report_and_loses_its_sources(tmp_path):
    fit = fit_with({"ps.index_2": 0.0}, nptf.psf.gaussian(0.05, pixel_size=0.1))
    other = nptf.sample(fit, exact=True, seed=1, **BARE).with_priors({"sky.norm": Uniform(1, 2)})
    assert other.is_exact and np.isnan(other.log_evidence)
    assert b"reweighted" in other.write_report(tmp_path / "a.html").read_bytes()
    with pytest.raises(InputError, match="no list of sources"):
        other.candidates()
