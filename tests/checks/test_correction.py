"""Corrected posteriors."""

import functools
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nptf_rs as nptf
import parts
import skies
from nptf_rs import InputError, LogUniform, Model, PointSources, Poissonian, Uniform, plots
from nptf_rs.checks import corrected_posterior, precision
from nptf_rs.checks.neighbours import Neighbours
from nptf_rs.checks.sandwich import Sandwich, posterior_map
from support import BARE, FERMI_TABLE, QUICK, flat_sky

pytestmark = pytest.mark.filterwarnings("ignore:.*mask it for a faster fit")


def widths(posterior):
    table = posterior.summary().head(len(posterior.parameter_names))
    return dict(zip(table["name"], table["q84"] - table["q16"], strict=True))


def stretched(points, sandwich):
    mean = points.mean(axis=0)
    center, stretch = posterior_map(mean, np.atleast_2d(np.cov(points.T, bias=True)), sandwich)
    return center + (points - mean) @ stretch.T


@functools.cache
def fine_grid():
    """The law's shape is fixed, and one parameter has no effect."""
    sky, flat = skies.empty_fit("σ / pixel = 1.6").sky, np.full((80, 80), 0.06)
    model = Model(
        smooth=Poissonian(flat, Uniform(1, 5)),
        nothing=Poissonian(0 * flat, Uniform(2, 3)),
        sources=PointSources(flat, LogUniform(1e-3, 0.1), [5, 0], [20]),
    )
    empty = nptf.Likelihood(sky, model, skies.empty_fit("σ / pixel = 1.6").psf)
    truth = {"smooth.norm": 3, "nothing.norm": 2.5, "sources.norm": 0.01}
    counts = nptf.simulate(empty, truth, seed=1)
    return empty, nptf.sample(empty.with_counts(counts), seed=1, **QUICK, **BARE)


@given(st.integers(0, 2**31), st.integers(1, 5))
def test_a_gaussian_posterior_gets_the_sandwich(seed, ndim):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, ndim, ndim))
    claimed = 1e4 * (roots[0] @ roots[0].T + np.eye(ndim))
    true = claimed + 1e4 * roots[1] @ roots[1].T

    def with_moments(count, covariance):
        white = np.linalg.svd((x := rng.normal(size=(count, ndim))) - x.mean(axis=0), False)[0]
        return np.sqrt(count) * white @ np.linalg.cholesky(covariance).T

    center, bias = rng.normal(size=ndim), 30 * rng.normal(size=ndim)
    points = center + with_moments(50, np.linalg.inv(claimed + np.eye(ndim)))
    moved = stretched(points, Sandwich(bias, claimed, true))
    inverse = np.linalg.inv(claimed)
    wanted = inverse @ true @ inverse
    np.testing.assert_allclose(np.cov(moved.T, bias=True), wanted, rtol=0, atol=0.01 * wanted.max())
    np.testing.assert_allclose(
        moved.mean(axis=0),
        center - inverse @ bias,
        rtol=0,
        atol=0.002 * np.abs(center).max() + 1e-4,
    )


@given(st.integers(0, 2**31))
@pytest.mark.slow
def test_a_weak_parameter_does_not_follow_dozens_of_sharp_ones(seed):
    """Its score is small, but by chance correlated with theirs."""
    rng, information = np.random.default_rng(seed), np.append(0.02, np.full(30, 1e4))
    center = np.append(0, rng.normal(size=30))
    points = center + rng.normal(size=(2000, 31)) / np.sqrt(1 + information)
    totals = rng.normal(size=(310, 31)) * np.sqrt(2 * information)
    floor = 0.01 * np.eye(31)
    sandwich = Sandwich(totals.mean(axis=0), np.diag(information) + floor, np.cov(totals.T) + floor)
    moved = stretched(points, sandwich)
    assert np.abs(np.mean(moved - points, axis=0)[0]) < 0.1
    assert moved[:, 0].std() == pytest.approx(points[:, 0].std(), rel=0.05)


@pytest.mark.slow
def test_the_corrected_error_is_the_scatter_of_best_fits():
    empty, posterior = fine_grid()
    corrected = nptf.correct(posterior, seed=1)
    # The error depends on the number of sources, so the skies have as many as this one seems to.
    truth = np.median(corrected.theta, axis=0)
    fits = [
        nptf.fit(
            empty.with_counts(nptf.simulate(empty, truth, seed=s, only_fitted=True)),
            starts=0,
            initial=truth,
            correct=False,
        ).theta
        for s in range(150)
    ]
    scatter, before, after = (
        np.std(each, axis=0) for each in (fits, posterior.theta, corrected.theta)
    )
    assert scatter[2] > 1.25 * before[2]
    np.testing.assert_allclose(after[[0, 2]], scatter[[0, 2]], rtol=0.2)
    assert widths(corrected)["nothing.norm"] == pytest.approx(
        widths(posterior)["nothing.norm"], rel=0.05
    )
    assert np.isfinite(empty.log_prior(corrected.run.theta)).all()


@pytest.mark.slow
def test_the_seed_hardly_moves_a_median_among_few_bright_sources():
    empty = skies.few_bright_sources()
    truth = [2100, 2100, 4, 1.5, np.log10(50)]
    sky = empty.with_counts(nptf.simulate(empty, truth, seed=5))
    posterior = nptf.sample(sky, seed=1, **QUICK)
    runs = [nptf.correct(posterior, seed=seed) for seed in range(1, 5)]
    low, medians, high = np.stack([np.quantile(r.theta, [0.16, 0.5, 0.84], 0) for r in runs], 1)
    assert np.all(np.ptp(medians, axis=0) < 0.3 * np.mean(high - low, axis=0) / 2)
    assert all(run.run.record["correction"]["noise"] < precision.MAX_NOISE for run in runs)
    assert not any("noisy" in note for run in runs for note in run.notes)

    with pytest.warns(nptf.FitWarning, match="noisy: with another seed, its 20 skies"):
        rough = nptf.correct(posterior, skies=20)
    assert "noisy" in " ".join(rough.notes) and rough.run.record["correction"]["skies"] == 20


@pytest.mark.parametrize("kind", ["grid", "zones", "bands"])
def test_only_the_scores_of_nearby_pixels_are_multiplied(kind):
    flat, sky = np.ones((30, 30)), nptf.Sky(np.zeros((30, 30)), 1, pixel_area=1e-4)
    psf = nptf.PSF([0.5], [4])
    if kind == "zones":
        psf = nptf.psf.by_zone(np.indices(flat.shape)[1] % 2, [psf, nptf.PSF()])
    fit = nptf.Likelihood(sky, Model(s=PointSources(flat, 1, [3, 0], [5])), psf)
    if kind == "bands":
        half = nptf.Sky(0 * flat, 1, np.indices(flat.shape)[1] % 2, pixel_area=1e-4)
        bins = {"a": fit, "b": nptf.Likelihood(half, fit.model, psf)}
        fit = nptf.JointLikelihood(bins, "all", same_sources=True)
    neighbours = Neighbours(fit.origin, dict.fromkeys(fit.maps, 0.02))
    pixels = np.concatenate([own for _, own in fit.origin.term_pixels()])
    scores = np.column_stack([pixels == pixel for pixel in (310, 311, 700)]).astype(float)
    wanted = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    np.testing.assert_array_equal(neighbours.products(fit.origin, scores), wanted)


@pytest.mark.slow
def test_it_is_a_whole_posterior_and_is_kept_beside_the_scan(tmp_path):
    likelihood = fine_grid()[1].likelihood
    posterior = nptf.sample(likelihood, tmp_path, seed=1, **QUICK, **BARE)
    with pytest.raises(InputError, match="has not been corrected"):
        nptf.load(tmp_path, corrected=True)
    corrected = nptf.correct(posterior, seed=2, skies=30, out=tmp_path)
    assert nptf.load(tmp_path).uncorrected.summary().equals(posterior.summary())
    assert nptf.load(tmp_path, corrected=False).samples.equals(posterior.samples)

    one_thread = nptf.load(tmp_path, likelihood.with_threads(1)).uncorrected
    stored, again = nptf.load(tmp_path), nptf.correct(one_thread, seed=2, skies=30)
    for other in (stored, again, pickle.loads(pickle.dumps(corrected))):
        assert other.is_corrected and other.summary().equals(corrected.summary())
    assert stored.log_evidence == posterior.log_evidence and stored.is_trusted
    np.testing.assert_array_equal(stored.model_map(), corrected.model_map())
    np.testing.assert_allclose(stored.samples["log_likelihood"][:9], likelihood(stored.theta[:9]))
    for plot in (plots.triangle, plots.source_counts, plots.flux_fractions):
        plot(stored)
    assert nptf.correct(corrected) is corrected is nptf.correct(corrected, seed=2)
    assert not nptf.correct(corrected, seed=3, skies=30).summary().equals(corrected.summary())
    with pytest.raises(InputError, match="needs the maps"):
        nptf.correct(nptf.load(tmp_path), seed=3)

    nptf.sample(likelihood, tmp_path, seed=3, overwrite=True, **QUICK, **BARE)
    with pytest.raises(InputError, match="has not been corrected"):
        nptf.load(tmp_path, corrected=True)
    with pytest.raises(InputError, match="another run"):
        nptf.correct(posterior, skies=30, out=tmp_path)
    assert "correction" not in json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))


def test_without_a_psf_nothing_moves(toy_run):
    corrected = nptf.correct(toy_run[0])
    assert corrected.is_corrected and corrected.summary().equals(toy_run[0].summary())


@pytest.mark.slow
def test_a_bare_table_gets_a_gaussian_of_its_width():
    empty, posterior = fine_grid()
    table = nptf.PSF(empty.psf.fractions, empty.psf.weights)
    bare = nptf.Likelihood(posterior.likelihood.sky, empty.model, table)
    with pytest.warns(nptf.FitWarning, match="bare table"):
        corrected = nptf.correct(nptf.sample(bare, seed=1, **QUICK))
    wanted = widths(nptf.correct(posterior))["sources.norm"]
    assert widths(corrected)["sources.norm"] == pytest.approx(wanted, rel=0.2)

    model = Model(ps=PointSources(np.ones(50), LogUniform(0.01, 1), [3, 0], [5]))
    unplaced = nptf.Likelihood(flat_sky(np.arange(50) % 4), model, FERMI_TABLE)
    with pytest.raises(InputError, match="HEALPix maps or a 2-D array"):
        nptf.correct(nptf.sample(unplaced, **QUICK))


@pytest.mark.slow
def test_free_shapes_and_bands_under_nuts():
    bins = {}
    for name, band in {"low": (1, 3), "high": (3, 20)}.items():
        spectrum = nptf.PowerLawSpectrum(Uniform(1, 3), band, (1, 20))
        model = Model(
            gas=Poissonian(parts.SHAPES["mixture"], 1),
            ps=PointSources(
                parts.MAPS["a"], LogUniform(1e-3, 0.1), [5, 0], [20], spectrum=spectrum
            ),
        )
        bins[name] = nptf.Likelihood(parts.SKY, model, parts.wide_psf(), smooth_shapes=False)
    joint = nptf.JointLikelihood(bins, "all", same_sources=True)
    joint = joint.with_counts(nptf.simulate(joint, [0.3, 0.5, -2, 2], seed=1))
    posterior = nptf.sample(
        joint, seed=1, sampler="nuts", effective_samples=200, progress=False, **BARE
    )
    corrected = nptf.correct(posterior, skies=100)
    before, after = widths(posterior), widths(corrected)
    assert after["ps.norm"] > 1.05 * before["ps.norm"]
    # The sources' shape is not flat across the PSF, which drives the same map's weight to its
    # bound. The correction brings it back, to where its interval is wider.
    scanned, moved = (each.samples["gas.a.weight"] for each in (posterior, corrected))
    assert scanned.quantile(0.84) < 0.3 and moved.quantile(0.16) < 0.3 < moved.quantile(0.84)
    assert all(0.75 < after[name] / before[name] < 2.5 for name in list(before)[1:])
    weights = corrected.samples.select("^gas.*weight$").to_numpy()
    assert weights.min() >= 0 and np.allclose(weights.sum(axis=1), 1)
    assert corrected.spectra().height == 4
    assert corrected.to_arviz().posterior["ps.norm"].shape == (1, corrected.samples.height)


@pytest.mark.parametrize("mass", [0.0005, 0.002, 0.05, 0.5])
@pytest.mark.parametrize("step, width", [([30, 30, 30], 1), ([30, 0, 0], 1), ([0, 12, 12], 0.01)])
def test_each_mode_owns_its_own_draws(mass, step, width):
    """A light mode must not take the flank of a heavy one."""
    flat = Poissonian(np.ones(48), Uniform(0, 100))
    likelihood = nptf.Likelihood(nptf.Sky(np.ones(48), 1), Model(a=flat, b=flat, c=flat))
    is_light = np.arange(4000) < 4000 * mass
    noise = np.random.default_rng(1).normal(size=(4000, 3))
    theta = 20 + np.where(is_light[:, None], step + width * noise, noise)
    modes = [{"mass": 1 - mass, "medians": [20] * 3}, {"mass": mass, "medians": np.add(20, step)}]
    owners = corrected_posterior._owners(likelihood, theta, np.full(4000, 1 / 4000), modes)
    assert np.array_equal(owners, is_light)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The correction moved the expected total")
@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_correction_that_leaves_a_curved_ridge_is_not_trusted(names):
    ones = np.ones(768)
    smooth = {name: nptf.Poissonian(ones, nptf.Uniform(0, 100)) for name in names}
    sources = nptf.PointSources(ones, nptf.ExpectedCounts(nptf.Uniform(0, 8000)), [5, -1], [10])
    model, psf = nptf.Model(smooth | {"s": sources}), nptf.psf.gaussian(4.0, nside=8)
    empty = nptf.Likelihood(nptf.Sky(0 * ones, 1e10), model, psf)
    counts = nptf.simulate(empty, [*[3 / len(names)] * len(names), 3000], seed=1)
    posterior = nptf.sample(empty.with_counts(counts), seed=1, progress=False)
    assert posterior.uncorrected.is_trusted and posterior.is_trusted == (names == "a")
