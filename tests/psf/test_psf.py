"""PSF tables and smoothing."""

import numpy as np
import pytest
from scipy import special

import nptf_rs as nptf
from nptf_rs import psf


def assert_moments(table, expected):
    assert table.moment(1) == pytest.approx(1, abs=1e-12)
    assert [table.moment(j) for j in (2, 3, 4)] == pytest.approx(expected, rel=0.005, abs=2e-4)


@pytest.mark.parametrize(
    ("nside", "expected"),
    [
        (128, [0.3201, 0.1341, 0.0628]),
        (256, [0.1110, 0.0164, 0.0027]),
        (512, [0.03067, 0.00127, 0.00006]),
    ],
)
def test_gaussian_moments_on_healpix(nside, expected):
    assert_moments(psf.gaussian(0.1812, nside=nside), expected)


def test_double_king_moments():
    sigmas = np.degrees(0.00456544) * np.array([0.428654, 0.715963])
    table = psf.double_king(0.748988, sigmas, [7.823632, 3.618837], max_radius=5, nside=128)
    assert_moments(table, [0.3850, 0.1998, 0.1151])


@pytest.mark.parametrize("sigma", [1e-6, 1e-3, 0.05, 0.4, 3, 100, 3000])
def test_any_ratio_of_psf_to_pixel_on_a_grid(sigma):
    # The chance that two photons share a unit interval, squared.
    width = 2 * sigma
    expected = (special.erf(1 / width) + width / np.sqrt(np.pi) * np.expm1(-1 / width**2)) ** 2
    assert psf.gaussian(sigma / 1000, pixel_size=1e-3).moment(2) == pytest.approx(
        expected, rel=2e-3
    )


def test_functions_and_profiles_give_the_same_reproducible_table():
    table, radii = psf.king(0.2, 3, max_radius=4, nside=64), np.linspace(0, 4, 400)
    assert np.array_equal(table.weights, psf.king(0.2, 3, max_radius=4, nside=64).weights)

    def scalar_only(radius):
        return 7 * (1 + float(radius) ** 2 / 0.24) ** -3

    for other in (
        psf.from_function(scalar_only, 4, nside=64),
        psf.from_profile(radii, list(map(scalar_only, radii)), nside=64),
    ):
        np.testing.assert_allclose(other.fractions, table.fractions, rtol=1e-3)


def test_the_default_nodes_are_enough():
    few, many = (
        nptf.source_table(1, [2.5, 1.2], [30], 1000, psf=psf.king(0.12, 3, nside=128, **nodes))
        for nodes in ({}, {"nodes": 64})
    )
    np.testing.assert_allclose(few.x, many.x, rtol=5e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: psf.gaussian(0.1), "either nside"),
        (lambda: psf.gaussian(-1, nside=8), "sigma must be positive"),
        (lambda: psf.king(1, 1, nside=8), "gamma above 1"),
        (lambda: psf.from_function(np.cos, 5, nside=8), "negative or not finite"),
        (lambda: psf.from_profile([1, 0], [1, 1], nside=8), "rising"),
        (lambda: nptf.PSF([0.5, 2], [1, 1]), "between 0 and 1"),
    ],
)
def test_bad_psfs(make, message):
    with pytest.raises(nptf.InputError, match=message):
        make()


@pytest.mark.parametrize("width", [0.02, 0.15, 0.4, 1.5])
@pytest.mark.parametrize("pixels", ["ring", "nested", "grid"])
@pytest.mark.slow
def test_smoothing_is_what_faint_sources_give(pixels, width):
    shape, nest = ((30, 30) if pixels == "grid" else (3072,)), pixels == "nested"
    template = np.zeros(shape)
    template.flat[np.random.default_rng(0).choice(template.size, 12)] = 1
    beam = psf.gaussian(
        3.66 * width, **({"pixel_size": 3.66} if pixels == "grid" else {"nside": 16})
    )
    sky = nptf.Sky(
        np.zeros(shape),
        1,
        nest=nest,
        pixel_area=np.radians(3.66) ** 2 if pixels == "grid" else None,
    )
    model = nptf.Model(
        faint=nptf.PointSources(
            template, nptf.ExpectedCounts(6e4 * template.sum()), [20, 0], [1e-4]
        )
    )
    simulated = nptf.simulate(nptf.Likelihood(sky, model, beam), seed=1) / 6e4
    smoothed = nptf.templates.smooth(template, beam, nest=nest)
    assert smoothed.min() >= 0
    assert np.abs(smoothed - simulated).max() < 0.02
    assert smoothed.sum() == pytest.approx(simulated.sum(), rel=0.01)
