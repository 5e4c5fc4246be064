"""The default calls give the number to quote, or none."""

import dataclasses

import numpy as np
import pytest

import nptf_rs as nptf
from nptf_rs import ExpectedCounts, LogUniform, Model, PointSources, Poissonian, Uniform, checks
from nptf_rs.cli import main
from nptf_rs.inference.evidence.missed_mass import Missed
from nptf_rs.likelihood.sharpness import refuse_sharp_maps
from support import BARE, FERMI_TABLE, QUICK, TRUTH, flat_sky, toy_likelihood
from workloads import ROOT

Y, X = np.mgrid[:32, :32]
FLAT, RADIUS = np.ones((32, 32)), np.hypot(X - 15.5, Y - 15.5)
FILAMENTS = np.where(X % 8 == 3, 10.0, 1.0)
SKY = nptf.Sky(0 * FLAT, 1e10, pixel_area=np.radians(0.1) ** 2)


def total(high):
    return ExpectedCounts(Uniform(0, high))


def gaussian(pixels):
    return pixels and nptf.psf.gaussian(0.1 * pixels, pixel_size=0.1)


def two_parts(width, smooth=FLAT, sources=FLAT, **options):
    population = PointSources(sources, total(6e4), [4, 0.5], [LogUniform(2, 200)])
    model = Model(b=Poissonian(smooth, total(3e4)), ps=population)
    return nptf.Likelihood(SKY, model, gaussian(width), **options)


def sky_of(likelihood, smooth=3000, sources=3000, brightness=60, seed=1):
    truth = {"b.counts": smooth, "ps.counts": sources, "ps.break_1": brightness}
    return nptf.simulate(likelihood, truth, seed=seed)


def simulated(likelihood, **truth):
    return likelihood.with_counts(sky_of(likelihood, **truth))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return nptf.sample(simulated(two_parts(0.8)), tmp_path_factory.mktemp("run"), seed=1, **QUICK)


def test_sample_and_load_give_the_corrected_errors_and_the_verdict(run):
    bare = nptf.sample(run.likelihood, seed=1, **QUICK, **BARE)
    assert bare.background is None and bare.uncorrected is bare
    assert run.uncorrected.samples.equals(bare.samples)
    assert run.samples["ps.counts"].std() > 1.5 * bare.samples["ps.counts"].std()
    assert run.samples.equals(nptf.correct(bare).samples)
    assert run.background.table.equals(checks.background_test(bare).table)
    loaded = nptf.load(run.folder)
    assert (
        loaded.samples.equals(run.samples) and loaded.background.verdict == run.background.verdict
    )
    assert nptf.sample(run.likelihood, run.folder, **QUICK, **BARE).samples.equals(bare.samples)
    assert nptf.load(run.folder).is_corrected


def test_a_limit_a_profile_and_an_injection_are_corrected(run):
    best = nptf.fit(run.likelihood)
    limit, plain = (nptf.upper_limit(each, "ps.counts") for each in (best, best.uncorrected))
    assert limit - best.values["ps.counts"] > 1.5 * (plain - best.uncorrected.values["ps.counts"])
    assert nptf.upper_limit(run.likelihood, "ps.counts") == limit
    statistic = nptf.profile(run.likelihood, "ps.counts", [limit])["test_statistic"][0]
    assert statistic == pytest.approx(2.7055, abs=0.01)
    result = checks.injection_test(run.uncorrected, Model(b=Poissonian(FLAT, 1)), **QUICK)
    assert result.before.is_corrected and result.after.is_corrected
    assert result.injected == {"b": pytest.approx(1024)}


def test_errors_that_cannot_be_corrected_are_refused_or_not_trusted():
    model = Model(
        b=Poissonian(np.ones(50), Uniform(0, 9)), ps=PointSources(np.ones(50), 0.1, [3, 0], [5])
    )
    likelihood = nptf.Likelihood(flat_sky(np.arange(50) % 7), model, FERMI_TABLE)
    with pytest.raises(nptf.InputError, match="correct=False"):
        nptf.fit(likelihood)
    with pytest.warns(nptf.FitWarning, match="could not be corrected"):
        assert not nptf.sample(likelihood, seed=1, **QUICK).is_trusted


def test_a_limit_starts_again_from_a_higher_peak_that_its_profile_finds():
    likelihood = toy_likelihood(TRUTH)
    best = nptf.fit(likelihood)
    theta = best.theta + np.sqrt(np.diag(best.covariance)) * [-1, 0, 0]
    lower = dataclasses.replace(best.uncorrected, theta=theta, log_like=likelihood(theta))
    limits = (nptf.upper_limit(each, "flat.norm") for each in (best, lower))
    assert next(limits) == pytest.approx(next(limits), rel=1e-4)


def test_an_error_allows_for_a_partner_at_its_bound():
    tilt = 1 + 1e-3 * np.linspace(-1, 1, 1024).reshape(32, 32)
    sky = SKY.with_counts(np.random.default_rng(1).poisson(5, (32, 32)))
    for other, errors in (
        (tilt, (4, 10)),
        (1.0 * (RADIUS < 1) * (sky.counts.reshape(32, 32) < 5), (0.065, 0.075)),
    ):
        model = Model(a=Poissonian(FLAT, Uniform(0, 10)), b=Poissonian(other, Uniform(0, 10)))
        (error,) = nptf.fit(nptf.Likelihood(sky, model)).summary().filter(at_bound=False)["error"]
        assert errors[0] < error <= errors[1] + 0.01


def test_compare_gives_no_factor_that_it_would_overstate(run, tmp_path, capsys):
    model, extra = run.likelihood.model, PointSources(RADIUS < 9, total(3000), [4, 0.5], [30])
    smooth, richer = (
        nptf.sample(
            run.likelihood.with_model(each), tmp_path / name, seed=1, **QUICK, correct=False
        )
        for name, each in (("smooth", model.without("ps")), ("richer", Model(model, extra=extra)))
    )
    # These folders name no file, so the exact factor is out of reach.
    with pytest.warns(nptf.FitWarning, match=r"nptf_rs.load\(folder, likelihood\)"):
        table = nptf.compare(run.folder, richer.folder, smooth)
    assert table["log_bayes_factor"].to_list() == [0, None, smooth.log_evidence - run.log_evidence]
    assert table["kind"].to_list() == [None, None, "product"]
    assert table["background_fits"].to_list() == [
        run.background.passed,
        richer.background.passed,
        False,
    ]
    assert table["note"].is_null().to_list() == [True, False, True]
    assert main(["compare", str(run.folder), str(richer.folder), str(smooth.folder)]) == 0
    printed = capsys.readouterr().out
    assert "fails" in printed and "No Bayes factor is given" in printed
    with pytest.warns(nptf.FitWarning, match="counts a source once for each pixel"):
        row = nptf.compare(run, richer, exact=False).row(1, named=True)
    assert row["log_bayes_factor"] == richer.log_evidence - run.log_evidence and not row["trusted"]


@pytest.mark.parametrize("width", [0.6, 0.8, 1.2, 2])
@pytest.mark.parametrize(
    "sharp", [FILAMENTS, np.random.default_rng(0).exponential(size=(32, 32)) ** 2]
)
def test_a_map_that_has_not_been_through_the_psf_is_refused(sharp, width):
    counts = sky_of(two_parts(width, nptf.shapes.Smoothed(sharp)), smooth=1e4, sources=1000)
    for call in (nptf.fit, nptf.sample):
        with pytest.raises(nptf.InputError, match="b has finer structure than the PSF"):
            call(two_parts(width, sharp).with_counts(counts))
    # Smoothed, insisted on, or as sharp in the data, as a detector's own background may be.
    for likelihood in (
        two_parts(width, nptf.templates.smooth(sharp, gaussian(width))).with_counts(counts),
        two_parts(width, sharp, smooth_shapes=False).with_counts(counts),
        simulated(two_parts(width, sharp), smooth=1e4, sources=1e4),
    ):
        refuse_sharp_maps(likelihood.maps)


@pytest.mark.slow
@pytest.mark.parametrize("model", "OAF")
def test_the_real_diffuse_models_are_taken(model, shared):
    likelihood = nptf.load_fit(
        ROOT / "examples/inner_galaxy_field.toml", shared / "fermi_573_weeks"
    )
    names = (f"gas_{model}", f"compton_{model}", "bubbles", "isotropic", "catalog_sources")
    parts = {
        name: Poissonian(np.load(shared / "fermi_573_weeks" / f"{name}.npy")) for name in names
    }
    paper = nptf.load_fit(ROOT / "examples/galactic_center.toml", shared / "fermi")
    for each in (
        likelihood,
        likelihood.with_model(Model(parts)),
        nptf.Likelihood(paper.sky, paper.model, paper.psf),
    ):
        assert each.smooth_shapes
        refuse_sharp_maps(each.maps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "words"), [(None, "has no PSF"), (0.4, "may be too narrow"), (1.6, "may be too wide")]
)
def test_a_wrong_psf_fails_the_background_test(width, words):
    counts = sky_of(two_parts(0.8), sources=8000, brightness=40)
    with pytest.warns(nptf.FitWarning, match=words):
        posterior = nptf.sample(
            two_parts(width).with_counts(counts), seed=1, correct=False, **QUICK
        )
    assert not posterior.background.passed


@pytest.mark.slow
def test_the_background_test_sees_a_sharp_template_and_too_little_power():
    # Under this PSF a source is sharper still, so the map is not refused.
    counts = sky_of(two_parts(0.5, nptf.shapes.Smoothed(FILAMENTS)), smooth=1e4, sources=0)
    sharp = two_parts(0.5, FILAMENTS).with_counts(counts)
    even = SKY.with_counts(np.random.default_rng(0).binomial(10, 0.5, (32, 32)))
    narrow = nptf.Likelihood(even, Model(b=Poissonian(FLAT, Uniform(0, 9))))
    for likelihood, words in ((sharp, "b is sharper than the data"), (narrow, "too smooth")):
        with pytest.warns(nptf.FitWarning, match=words):
            nptf.sample(likelihood, seed=1, correct=False, **QUICK)


def test_a_doubt_about_an_input_stays_with_the_run(tmp_path):
    np.save(tmp_path / "counts.npy", np.random.default_rng(0).poisson(1, (33, 33)))
    with pytest.warns(nptf.FitWarning):
        counts = nptf.rebin(nptf.read_map(tmp_path / "counts.npy"), 2, "counts")
        sky = nptf.Sky(counts + 0, 3e3, pixel_area=1e-6)
        likelihood = nptf.Likelihood(sky, Model(b=Poissonian(np.ones((16, 16)), Uniform(-1, 9))))
    nptf.sample(likelihood.with_threads(1), tmp_path, seed=1, **QUICK)
    posterior = nptf.load(tmp_path)
    for words in ("does not divide", "looks like seconds", "outside the model's domain"):
        assert sum(words in doubt for doubt in posterior.warnings) == 1
    assert "looks like seconds" in posterior._repr_html_()


def test_a_sky_that_cannot_be_fitted_names_its_cause():
    null = nptf.Likelihood(
        nptf.Sky(np.full(192, 4), 1e10), Model(b=Poissonian(np.ones(192), Uniform(0, 9)))
    )
    calls = iter(range(10**9))

    def shape(lon, lat, w):
        return (1 + w * np.abs(lat) / 90) * (np.nan if next(calls) > 3000 else 1)

    richer = null.with_model(
        Model(b=Poissonian(nptf.shapes.Custom(shape, w=Uniform(0, 1)), Uniform(0, 9)))
    )
    with pytest.raises(nptf.InputError, match=r"simulated sky \d+ could not be fitted.*NaN"):
        checks.significance(null, richer, skies=200, progress=False)


@pytest.mark.slow
def test_photons_scattered_to_where_the_model_has_none_spoil_no_sky():
    model = Model(
        b=Poissonian(1.0 * (X < 16), total(3000)),
        ps=PointSources(1.0 * (X < 13), total(3000), [3, 0.5], [15]),
    )
    null = nptf.Likelihood(SKY, model, nptf.psf.king(0.04, 3, pixel_size=0.1), smooth_shapes=False)
    null = null.with_counts(np.asarray(nptf.simulate(null, [1000, 800], seed=1)) * (X < 16))
    richer = null.with_model(Model(model, slope=Poissonian(1.0 * Y * (X < 16), total(1000))))
    assert checks.significance(null, richer, skies=20, progress=False).simulated.size == 20
    assert nptf.fit(null).is_corrected


def test_a_refinement_that_has_not_reached_an_arm_is_not_trusted(monkeypatch):
    def always_missed(log_posterior, sampled, *_, **__):
        return Missed(0.05, sampled.points[:1])

    monkeypatch.setattr("nptf_rs.inference.evidence.refine.missed_mass", always_missed)
    with pytest.warns(nptf.FitWarning, match="left out about 5% of the posterior"):
        assert not nptf.sample(toy_likelihood(TRUTH), seed=1, **QUICK).is_trusted
