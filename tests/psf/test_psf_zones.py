"""A PSF from an image, and one that differs between zones."""

import numpy as np
import pytest

import nptf_rs as nptf
from nptf_rs import InputError, LogUniform, Model, PointSources, Poissonian, Uniform, psf
from parts import assert_gradient
from sky_files import image, stored, write
from support import QUICK

ZONES = (np.indices((30, 30))[1] >= 12).astype(int)
PARTS = [psf.gaussian(sigma, pixel_size=0.1, nodes=4) for sigma in (0.02, 0.2)]
THETA = np.array([2.0, -2.0])


def blob(sigma, center=(30, 30), stretch=1):
    rows, columns = np.indices((61, 61)) - np.reshape(center, (2, 1, 1))
    return np.exp(-(rows**2 + (columns / stretch) ** 2) / (2 * sigma**2))


def likelihood_with(response, mask=None, shape=None):
    counts = np.random.default_rng(0).poisson(4, (30, 30))
    sky = nptf.Sky(counts, 1.0, mask, pixel_area=np.radians(0.1) ** 2)
    model = Model(
        flat=Poissonian(np.ones((30, 30)) if shape is None else shape, Uniform(0, 9)),
        ps=PointSources(np.ones((30, 30)), LogUniform(1e-4, 1), [4, 0], [20]),
    )
    return nptf.Likelihood(sky, model, response)


def test_an_image_gives_its_profile(tmp_path):
    picture = stored(tmp_path, image(blob(5, (28.3, 31.6)), 0.02))
    expected = psf.gaussian(0.1, pixel_size=0.15)
    own = psf.from_image(picture, pixel_size=0.15)
    assert [own.moment(j) for j in (1, 2, 3)] == pytest.approx(
        [expected.moment(j) for j in (1, 2, 3)], rel=0.005
    )
    with pytest.warns(nptf.FitWarning, match="taken to be round"):
        psf.from_image(blob(3, stretch=2), image_pixel_size=0.1)
    with pytest.raises(InputError, match="image_pixel_size"):
        psf.from_image(blob(3))


def test_zones_are_separate_fits_added_up():
    joined = likelihood_with(psf.by_zone(ZONES, PARTS))
    apart = [likelihood_with(part, zone != ZONES) for zone, part in enumerate(PARTS)]
    assert joined(THETA) == pytest.approx(sum(one(THETA) for one in apart), rel=1e-12)
    np.testing.assert_allclose(
        joined.pixel_log_like(THETA), sum(one.pixel_log_like(THETA) for one in apart), rtol=1e-12
    )
    assert joined.probabilities(THETA, 50, 9) == pytest.approx(apart[1].probabilities(THETA, 50, 9))
    assert_gradient(joined, THETA)


def test_zones_with_a_shape_that_floats_and_is_smoothed():
    parts = {"a": np.eye(30) + 0.1, "b": np.ones((30, 30))}
    shape = nptf.shapes.Smoothed(nptf.shapes.Mixture(parts, nptf.Dirichlet(1)))
    joined, theta = likelihood_with(psf.by_zone(ZONES, PARTS), shape=shape), np.array([2, 0.4, -2])
    expected = [likelihood_with(part, shape=shape).pixel_log_like(theta) for part in PARTS]
    assert joined(theta) == pytest.approx(np.choose(ZONES, expected).sum(), rel=1e-10)
    assert_gradient(joined, theta)


@pytest.mark.slow
def test_zones_are_simulated_sampled_and_stored(tmp_path):
    likelihood = likelihood_with(psf.by_zone(ZONES, PARTS))
    maps = np.array([nptf.simulate(likelihood, THETA, seed=seed) for seed in range(60)])
    for column, pixel in ((slice(1, 6), 303), (slice(18, 24), 320)):
        chances, counts = likelihood.probabilities(THETA, pixel, 3), maps[:, 6:24, column]
        assert np.mean(counts <= 3) == pytest.approx(chances.sum(), abs=0.04)
    likelihood = likelihood.with_counts(maps[0])
    posterior = nptf.sample(likelihood, tmp_path, seed=1, **QUICK)
    assert nptf.checks.count_histogram(posterior)["expected"].sum() == pytest.approx(900)
    assert 0.4 < nptf.checks.tail_probabilities(posterior).mean() < 0.7
    turned = nptf.Likelihood(likelihood.sky, likelihood.model, psf.by_zone(ZONES[:, ::-1], PARTS))
    with pytest.raises(nptf.RunError, match="zones of the PSF"):
        nptf.sample(turned, tmp_path, seed=1, **QUICK)
    with pytest.raises(InputError, match="zone is unknown"):
        likelihood_with(psf.by_zone(ZONES, PARTS[:1]))


def test_both_in_the_toml_file(tmp_path):
    for name, values in {"counts": np.ones((30, 30)), "zones": ZONES, "psf": blob(2)}.items():
        write(tmp_path / f"{name}.fits", image(values, 0.1))
    (tmp_path / "fit.toml").write_text(
        """
        data = { counts = "counts.fits", exposure = 1 }
        poissonian.flat = { template = "counts.fits", norm = { uniform = [0, 2] } }
        [psf]
        kind = "zones"
        zones = "zones.fits"
        psfs = [{ kind = "gaussian", sigma = 0.02 }, { kind = "image", image = "psf.fits" }]
    """,
        encoding="utf-8",
    )
    expected = 0.4 * PARTS[0].moment(2) + 0.6 * PARTS[1].moment(2)
    assert nptf.load_fit(tmp_path / "fit.toml").psf.moment(2) == pytest.approx(expected, rel=0.01)
