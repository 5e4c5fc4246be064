"""A PSF of another width, fixed or floating, and the bright sources that call for one."""

import pickle

import numpy as np
import pytest

import candidates as study
import nptf_rs as nptf
from exact_calibration import counts, on_image
from nptf_rs import LogUniform, PointSources, Poissonian, Uniform, laws, psf
from nptf_rs.cli import main
from nptf_rs.exact.blend import Member
from nptf_rs.exact.process import Process
from support import FERMI_TABLE

LIGHT = study.LIGHT | {"seed": 1, "effective_samples": 100}
FLAT = np.ones((16, 16))
BEAM = psf.gaussian(0.07, pixel_size=0.1)


def fit_with(beam, **more):
    stars = PointSources(FLAT, counts(200, 2000), law=laws.LogNormal(60, 0.2))
    empty = on_image(
        16, 1, 2, **{"smooth": Poissonian(FLAT, Uniform(0.1, 1)), "stars": stars} | more
    )
    return nptf.Likelihood(empty.sky, empty.model, beam, threads=1)


@pytest.mark.parametrize(
    ("pixels", "precision"), [({"nside": 128}, 2e-4), ({"pixel_size": 0.3}, 1e-6)]
)
def test_a_number_gives_the_psf_of_that_width(pixels, precision):
    """On the sphere, a ring's area is not quite in proportion to its radius."""
    scaled, wide = (
        psf.king(0.2, 3, max_radius=4, **pixels).scaled(1.5),
        psf.king(0.3, 3, max_radius=6, **pixels),
    )
    assert [scaled.moment(j) for j in (2, 3, 5)] == pytest.approx(
        [wide.moment(j) for j in (2, 3, 5)], precision
    )
    assert scaled.scale is None


def test_zones_are_scaled_together():
    def zoned(factor):
        return psf.by_zone(
            np.indices((16, 16))[0] // 8, [BEAM.scaled(factor), BEAM.scaled(2 * factor)]
        )

    assert zoned(1).scaled(1.5).moment(2) == pytest.approx(zoned(1.5).moment(2))
    likelihood = pickle.loads(pickle.dumps(fit_with(zoned(1).scaled(Uniform(1, 2)))))
    assert likelihood.parameter_names[-1] == "psf.scale" and "Uniform" in repr(likelihood.psf)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FERMI_TABLE.scaled(2), "only a table"),
        (lambda: BEAM.scaled(0), "positive"),
        (lambda: BEAM.scaled("wide"), "finite number"),
        (lambda: BEAM.scaled(Uniform(1, 2)).scaled(2), "already"),
        (lambda: fit_with(BEAM.scaled(Uniform(0, 2))), "between 0.2 and 5"),
        (lambda: fit_with(BEAM.scaled(nptf.Normal(1, 0.5))), "between 0.2 and 5"),
        (lambda: fit_with(BEAM.scaled(Uniform(2, 1))), "reversed"),
        (lambda: psf.by_zone(FLAT, {1: BEAM.scaled(Uniform(1, 2))}), "of all zones"),
        (lambda: nptf.fit(fit_with(BEAM.scaled(Uniform(1, 2)))), "Only an exact fit"),
    ],
)
def test_what_cannot_be_scaled_is_refused(make, message):
    with pytest.raises(nptf.InputError, match=message):
        make()


def test_bands_share_a_scale_or_have_their_own():
    bins = dict.fromkeys(("soft", "hard"), fit_with(BEAM.scaled(Uniform(0.5, 2))))
    for shared, names in (
        (["stars"], ("soft.psf.scale", "hard.psf.scale")),
        (["stars", "psf"], ("psf.scale",)),
    ):
        assert nptf.JointLikelihood(bins, shared).parameter_names[-len(names) :] == names


@pytest.mark.parametrize("only_fitted", [True, False])
@pytest.mark.parametrize("scale", [0.6, 1.7])
def test_the_simulator_follows_the_scale(scale, only_fitted):
    def moments(likelihood, **more):
        theta = {"smooth.norm": 0.1, "stars.counts": 1500} | more
        skies = (
            nptf.simulate(likelihood, theta, seed=seed, only_fitted=only_fitted)
            for seed in range(300)
        )
        inner = np.array([np.asarray(own, float)[2:-2, 2:-2] for own in skies])
        return inner.mean(), inner.var() - inner.mean()

    floating = moments(fit_with(BEAM.scaled(LogUniform(0.5, 2))), **{"psf.scale": scale})
    assert floating == pytest.approx(moments(fit_with(BEAM.scaled(scale))), rel=0.08)


@pytest.mark.filterwarnings("ignore:pixel")
@pytest.mark.parametrize("scale", [0.55, 1.0, 1.83])
def test_the_footprints_are_those_of_the_fixed_psf(scale):
    sources = np.array([[7.3, 8.6, 3000], [3.5, 4.5, 40]])
    photons = np.round(0.5 + study.image_of(sources, 16, 0.7 * scale))
    stars = PointSources(FLAT, nptf.ExpectedCounts(900), law=laws.LogNormal(40, 0.6))
    likelihood = fit_with(BEAM.scaled(Uniform(0.5, 2)), stars=stars).with_counts(photons)
    process = Process([Member(likelihood, np.array([[0.5, scale], [0.5, 1.02 * scale]]))], 1)
    place = np.flatnonzero(process.scenes[0].pixels == 9 * 16 + 7)[0]
    width = process.blend.function([process.scenes[0].scales[0].width])(process.blend.layout[0][0])
    light = process.core.render(
        (0, 0), np.array([[0, 0, place, 0.8, 0.1, 3000]]), np.ones(1), width[0][0]
    )
    expected = study.image_of(sources[:1] * [1, 1, 1 / 3000], 16, 0.7 * scale)[2:-2, 2:-2]
    assert np.sort(light) == pytest.approx(np.sort(expected.ravel()), abs=2e-3 * expected.max())


def test_where_the_counts_say_nothing_the_scale_keeps_its_prior():
    stars = PointSources(FLAT, nptf.ExpectedCounts(1e-3), law=laws.SingleFlux(5))
    likelihood = fit_with(BEAM.scaled(Uniform(0.5, 2)), smooth=Poissonian(FLAT, 1e-3), stars=stars)
    posterior = nptf.sample(likelihood, **LIGHT | {"effective_samples": 1000})
    assert posterior.is_exact and posterior.is_trusted and not posterior.uncorrected.is_trusted
    assert np.quantile(posterior.theta, [0.1, 0.5, 0.9]) == pytest.approx(
        [0.65, 1.25, 1.85], abs=0.09
    )


@pytest.mark.slow
def test_faint_sources_alone_give_the_scale():
    stars = PointSources(FLAT, nptf.ExpectedCounts(250), law=laws.LogNormal(8, 0.15))
    empty = fit_with(BEAM.scaled(Uniform(0.5, 2)), smooth=Poissonian(FLAT, 0.05), stars=stars)
    ranks = []
    for seed in range(12):
        truth = empty.prior_transform(np.random.default_rng(seed).random(1))
        likelihood = empty.with_counts(nptf.simulate(empty, truth, seed=seed))
        scales = nptf.sample(likelihood, **LIGHT).theta
        ranks.append((scales.mean() - truth[0]) / scales.std())
        assert scales.std() < 0.25
    assert np.sqrt(np.mean(np.square(ranks))) < 1.6


@pytest.mark.slow
def test_a_narrow_psf_makes_a_pile_and_a_free_one_gets_its_scale_back():
    piled = nptf.sample(study.narrow_psf_fit(0), exact=True, **LIGHT)
    assert any("pile up" in note and "psf.scaled" in note for note in piled.notes)
    assert piled.candidates()["pile"].count() >= 2
    mean, error, is_trusted, bright = study.fitted_scale(0)
    assert abs(mean - 1 / 0.7) < 3 * error < 0.04 and is_trusted and bright == 1


@pytest.mark.slow
def test_a_source_of_ten_thousand_photons_stays_one():
    posterior = nptf.sample(study.narrow_psf_fit(2, 1 / 0.7), exact=True, **LIGHT)
    brightest = posterior.source_draws().group_by("draw").max()["counts"]
    assert posterior.is_trusted and (abs(brightest - 1e4) < 500).mean() > 0.9
    assert posterior.candidates(1000).height == 1 and not any(
        "pile" in own for own in posterior.notes
    )


FIT = """
data = { counts = "counts.npy", exposure = 1e10, pixel_size = 0.1 }
psf = { kind = "gaussian", sigma = 0.07, scale = { uniform = [0.5, 2] } }
poissonian.smooth = { template = "flat.npy", norm = 0.5 }
sampler = { seed = 1, live_points = 30, effective_samples = 100 }

[sources.stars]
template = "flat.npy"
expected_counts = { uniform = [0, 3000] }
indices = [4, 0]
breaks = [400]
"""


@pytest.mark.slow
def test_the_command_fits_a_scale_and_compare_weighs_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    image = study.image_of(np.array([[4.2, 5.1, 400], [11, 10.6, 300]]), 16, 0.98)
    np.save("counts.npy", np.random.default_rng(0).poisson(0.5 + image))
    np.save("flat.npy", FLAT)
    files = {"free": FIT, "right": FIT.replace("{ uniform = [0.5, 2] }", "1.4")}
    for name, text in files.items():
        (tmp_path / f"{name}.toml").write_text(text, encoding="utf-8")
        assert main(["run", f"{name}.toml", "--out", name, "--quiet"]) == 0
    printed, scales = capsys.readouterr().out, nptf.load("free").samples["psf.scale"].to_numpy()
    assert "PSF " in printed and "psf.scale" in printed and "2 are likelier than not" in printed
    assert abs(scales.mean() - 1.4) < 3 * scales.std() < 0.15
    assert "Where the sources are" in (tmp_path / "free/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "free/candidates.png").exists()
    # By Savage and Dickey, the factor is the posterior's density at that scale over the prior's.
    expected = np.log(1.5 / scales.std()) - 0.92 - 0.5 * ((scales.mean() - 1.4) / scales.std()) ** 2
    row = nptf.compare("free", "right", progress=False).row(1, named=True)
    assert abs(row["log_bayes_factor"] - expected) < 3 * row["log_bayes_factor_error"] + 0.3
    (tmp_path / "free.toml").write_text(FIT.replace("[0.5, 2]", "[0.6, 2]"), encoding="utf-8")
    assert main(["run", "free.toml", "--out", "free"]) == 1
    assert "scale of the PSF" in capsys.readouterr().err
