"""The PSF spreads the populations' templates and the formulas, once."""

import numpy as np
import pytest

import nptf_rs as nptf
from nptf_rs import ExpectedCounts, Model, PointSources, Poissonian, Uniform, shapes
from parts import assert_gradient
from support import write_toy_fit

Y, X = np.mgrid[:24, :24]
CUSP = 1 / (np.hypot(X - 3.5, Y - 11.5) ** 2 + 0.1)
PSFS = {
    "gaussian": lambda: nptf.psf.gaussian(0.1, pixel_size=0.1),
    "king": lambda: nptf.psf.king(0.05, 2, pixel_size=0.1),
}


def image(mask=None, exposure=1e10):
    return nptf.Sky(0 * CUSP, exposure, mask, pixel_area=np.radians(0.1) ** 2)


def assert_is_the_mean_of_skies(likelihood, theta, skies=300):
    drawn = [nptf.simulate(likelihood, theta, seed=seed) for seed in range(skies)]
    bins = getattr(likelihood, "bins", {"": likelihood})
    for name, one in bins.items():
        own = np.array([np.ravel(each[name] if name else each) for each in drawn])[:, ~one.sky.mask]
        mean = likelihood.assembly.mean_counts(np.array(theta, float), name, one.model)
        pulls = (own.mean(axis=0) - mean) / np.sqrt((own.var(axis=0) + 0.1) / skies)
        assert np.sqrt(np.mean(pulls**2)) < 1.25 and np.abs(pulls).max() < 5


@pytest.mark.parametrize("psf", PSFS)
@pytest.mark.parametrize("units", ["flux", "counts"])
def test_a_populations_mean_is_that_of_its_skies(psf, units):
    """At a cusp beside an edge, a mask, a step in the exposure and a gap in the template."""
    exposure = np.where(X < 5, 1e10, 2e10)
    template = np.where(Y > 20, np.nan, CUSP * (exposure if units == "counts" else 1))
    sources = PointSources(template, ExpectedCounts(2000), [5, 0], [3], units=units)
    likelihood = nptf.Likelihood(image(Y > 12, exposure), Model(ps=sources), PSFS[psf]())
    assert_is_the_mean_of_skies(likelihood, [])
    plain = nptf.Likelihood(likelihood.sky, likelihood.model, likelihood.psf, smooth_shapes=False)
    # The total is of the sources in the fitted pixels, wherever their photons land.
    assert plain.expected_counts([]).sum() == pytest.approx(2000)
    assert likelihood.assembly.columns(np.empty(0)) == pytest.approx(
        plain.assembly.columns(np.empty(0))
    )


def test_each_band_sees_the_sources_through_its_own_psf():
    def band(width):
        sources = PointSources(CUSP, ExpectedCounts(Uniform(0, 900)), [5, 0], [0.01])
        model = Model(b=Poissonian(1 + 0 * CUSP, 20), ps=sources)
        return nptf.Likelihood(image(), model, nptf.psf.gaussian(width, pixel_size=0.1))

    joint = nptf.JointLikelihood({"wide": band(0.12), "narrow": band(0.06)}, "all")
    joint = joint.with_counts(
        counts := {k: np.round(one.expected_counts([500])) for k, one in joint.bins.items()}
    )
    # Sources as faint as these are smooth light, so the bands are independent.
    apart = sum(one([500]) for one in joint.bins.values())
    assert joint.same_sources and joint([500]) == pytest.approx(apart, abs=0.05) and counts
    assert_gradient(joint, np.array([500.0]))


def halo(shape, nside=32, **options):
    sky = nptf.Sky(
        np.ones(12 * nside**2), 1e10, nptf.masks.outside_ring(nside, outer=options.pop("outer", 20))
    )
    model = Model(halo=Poissonian(shape, 1e-10, units="flux"))
    return nptf.Likelihood(sky, model, nptf.psf.gaussian(2, nside=nside), **options)


@pytest.mark.parametrize("outer", [20, 80])
def test_a_formula_is_smoothed_once(outer):
    formula, psf = shapes.NFWSquared(1.2), nptf.psf.gaussian(2, nside=32)
    plain = nptf.templates.nfw_squared(32, 1.2)
    wanted, kept = nptf.templates.smooth(plain, psf), ~halo(formula, outer=outer).sky.mask
    twice = shapes.Smoothed(shapes.Smoothed(formula))
    for shape, options, values in [
        (formula, {}, wanted),
        (twice, {}, wanted),
        (twice, {"smooth_shapes": False}, wanted),
        (shapes.Smoothed(shapes.Modulated(formula, {"a": plain}, 0.0)), {}, wanted),
        (formula, {"smooth_shapes": False}, plain),
        (plain, {}, plain),
    ]:
        means = halo(shape, outer=outer, **options).expected_counts([])
        np.testing.assert_allclose(means[kept], values[kept], rtol=0.02)


def test_a_free_formula_has_its_gradient_and_its_skies():
    bulge = nptf.templates.disk(32)
    shape = shapes.Mixture({"map": bulge, "halo": shapes.NFWSquared(Uniform(0.5, 1.5))}, [0.5, 0.5])
    likelihood = halo(shape)
    assert_gradient(likelihood, np.array([1.1]))
    assert_is_the_mean_of_skies(likelihood, [1.1], skies=100)


def test_a_formula_goes_on_past_an_images_edge(tmp_path):
    from astropy.io import fits

    header = fits.Header(
        {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT1": -0.1, "CDELT2": 0.1}
    )
    fits.writeto(tmp_path / "counts.fits", 0 * X, header)
    even = Poissonian(shapes.Custom(lambda lon, lat: 1 + 0 * lon), 1)
    sky = nptf.Sky(nptf.read_map(tmp_path / "counts.fits"), 1e10)
    means = nptf.Likelihood(sky, Model(even=even), PSFS["king"]()).expected_counts([])
    np.testing.assert_allclose(means, 1, rtol=2e-3)


def test_a_files_fixed_formula_is_smoothed_unless_it_says_not(tmp_path):
    text = """[data]\ncounts = "counts.npy"\nexposure = 1e10\n{}
[psf]\nkind = "gaussian"\nsigma = 6
[poissonian.halo]\ntemplate = {{ shape = "nfw_squared"{} }}\nnorm = 1e-10\n"""
    default, by_name, plain = (
        nptf.load_fit(write_toy_fit(tmp_path, text.format(*keys))).expected_counts([])
        for keys in (("", ""), ("", ", smooth = true"), ("smooth_shapes = false", ""))
    )
    # A matrix and a harmonic transform differ by 3% on pixels as large as these.
    assert np.abs(default / by_name - 1).max() < 0.05 < 0.3 < np.abs(plain / by_name - 1).max()
    np.testing.assert_allclose(plain, nptf.templates.nfw_squared(8))
