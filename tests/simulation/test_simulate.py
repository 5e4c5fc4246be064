"""Simulated maps against the likelihood's own probabilities."""

import numpy as np
import pytest
from scipy import stats

import nptf_rs as nptf
import parts
from nptf_rs import Model, PointSources, Poissonian
from nptf_rs.psf.scatter import Sphere
from support import FERMI_TABLE, TRUTH, toy_likelihood

LAWS = {
    "ordinary": (0.02, [3, 0.5], [10]),
    "infinitely many faint sources": (0.003, [2.5, 1.9], [8]),
    "three breaks with whole indices": (0.004, [4, 1, 2, 1], [30, 5, 0.5]),
}


def p_value(counts, probabilities):
    """Pearson's test, with the rare counts pooled."""
    expected = probabilities * counts.size
    common = np.flatnonzero(expected > 10)
    observed = np.bincount(counts, minlength=expected.size)[common]
    rest = counts.size - observed.sum(), counts.size - expected[common].sum()
    return stats.chisquare(
        np.append(observed, rest[0]), np.append(expected[common], rest[1])
    ).pvalue


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("beam", ["none", "table", "healpix", "grid"])
@pytest.mark.parametrize("only_fitted", [False, True])
@pytest.mark.slow
def test_count_histogram_agrees_with_the_probabilities(only_fitted, beam, law):
    shape = (450, 450) if beam == "grid" else (196608,)
    psf = {
        "none": lambda: None,
        "table": lambda: FERMI_TABLE,
        "healpix": lambda: nptf.psf.gaussian(0.1812, nside=128),
        "grid": lambda: nptf.psf.king(0.15, 4, pixel_size=0.5),
    }[beam]()
    sky = nptf.Sky(np.zeros(shape), 1, pixel_area=np.radians(0.5) ** 2 if beam == "grid" else None)
    model = Model(
        smooth=Poissonian(np.full(shape, 0.7)), sources=PointSources(np.ones(shape), *LAWS[law])
    )
    likelihood = nptf.Likelihood(sky, model, psf)
    counts = nptf.simulate(likelihood, seed=1, only_fitted=only_fitted)
    # Neighbours share sources, and the test needs independent pixels.
    apart = counts[9:-9:3, 9:-9:3].ravel() if beam == "grid" else counts[::7]
    inside = 450 * 225 + 225
    assert p_value(apart, likelihood.probabilities([], inside, 300)) > 1e-3
    brighter = Model(
        smooth=model["smooth"],
        sources=PointSources(np.ones(shape), 1.3 * LAWS[law][0], *LAWS[law][1:]),
    )
    assert p_value(apart, likelihood.with_model(brighter).probabilities([], 0, 300)) < 1e-6


def test_each_pixel_is_simulated_at_its_own_exposure():
    exposure = np.repeat([1.0, 10.0], 40_000)
    model = Model(sources=PointSources(np.ones(exposure.size), *LAWS["ordinary"]))
    likelihood = nptf.Likelihood(nptf.Sky(0 * exposure, exposure, pixel_area=1e-5), model)
    low, high = nptf.simulate(likelihood, seed=1).reshape(2, -1)
    assert p_value(low, likelihood.probabilities([], 0, 300)) > 1e-3
    assert p_value(high, likelihood.probabilities([], 40_000, 300)) > 1e-3


def test_seeds_and_refusals():
    likelihood = toy_likelihood()
    first, again, other = (nptf.simulate(likelihood, TRUTH, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    with pytest.raises(nptf.InputError, match="outside the model's domain"):
        nptf.simulate(likelihood, TRUTH | {"sources.break_1": -1})
    with pytest.raises(nptf.InputError, match="more photons"):
        nptf.simulate(likelihood, TRUTH | {"sources.norm": 1e12})


@pytest.mark.parametrize("law", [None, "log_normal"])
@pytest.mark.parametrize("shape", ["fixed", "nested"])
@pytest.mark.parametrize("scale", [0.3, 3])
def test_with_counts_is_the_likelihood_of_those_counts(shape, law, scale):
    options = parts.LAWS.get(law, {"indices": [3, 0], "breaks": [nptf.Uniform(2, 9)]})
    model = Model(
        flat=Poissonian(parts.MAPS["b"], nptf.Uniform(1, 9)),
        ps=PointSources(parts.SHAPES.get(shape, parts.MAPS["a"]), 0.01, **options),
    )
    zones = nptf.psf.by_zone(np.arange(768) % 2, [nptf.PSF(), FERMI_TABLE])
    counts = np.random.default_rng(1).poisson(scale * parts.SKY.counts[::-1])
    fresh = nptf.Likelihood(parts.SKY.with_counts(counts), model, zones)
    other = nptf.Likelihood(parts.SKY, model, zones).with_counts(counts[::-1]).with_counts(counts)
    theta = fresh.prior_transform(np.full(fresh.ndim, 0.4))
    for own, wanted in zip(*(one.value_and_gradient(theta) for one in (other, fresh)), strict=True):
        np.testing.assert_allclose(own, wanted, rtol=1e-7 if law else 1e-11)
    assert other.pixel_log_like(theta).sum() == pytest.approx(fresh(theta), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("on_grid", [False, True])
def test_only_the_fitted_pixels_get_the_same_light_from_behind_the_mask(on_grid):
    """All of the sources are masked, so every photon has come through the PSF's wings."""
    shape, pixels = ((32, 24), {"pixel_size": 7.0}) if on_grid else ((768,), {"nside": 8})
    mask = (np.arange(768) >= 300).reshape(shape)
    sky = nptf.Sky(np.zeros(shape), 1, mask, pixel_area=np.radians(7) ** 2 if on_grid else None)
    model = Model(ps=PointSources(mask, 0.5, [6, 0], [30]))
    likelihood = nptf.Likelihood(sky, model, nptf.psf.king(5, 2, max_radius=60, **pixels))
    whole, fitted = (
        np.array([nptf.simulate(likelihood, seed=seed, only_fitted=only) for seed in range(20)])
        for only in (False, True)
    )
    assert whole[:, mask].any() and not fitted[:, mask].any()
    for rows in np.array_split(np.arange(300), 4):
        sums = [each.reshape(20, -1)[:, rows].sum(axis=1) for each in (whole, fitted)]
        assert not sums[0].any() or stats.ttest_ind(*sums).pvalue > 1e-4


@pytest.mark.parametrize("nside, nest", [(8, False), (8, True), (6, False)])
def test_a_source_lies_anywhere_in_its_own_pixel(nside, nest):
    rng, sphere = np.random.default_rng(1), Sphere(nside, nest)
    pixels = np.repeat(np.arange(sphere.size), 40)
    frames, stay = sphere.frames(pixels, rng), np.zeros(pixels.size, np.float32)
    assert np.array_equal(sphere.land(frames, stay, rng), pixels)
    quarters = Sphere(2 * nside, nest).land(frames, stay, rng)
    assert p_value(np.bincount(quarters), stats.binom.pmf(np.arange(41), 40, 0.25)) > 1e-3


@pytest.mark.parametrize("nearer", [0, 0.6, 0.9999])
def test_photons_beyond_a_radius_follow_the_psf(nearer):
    profile = nptf.psf.king(0.2, 1.8, max_radius=170, nside=16).profile
    depths = np.full(200_000, -np.log1p(-nearer), np.float32)
    radii = profile.radii_beyond(depths, np.random.default_rng(1)).astype(float)
    shares = (profile.enclosed(radii) - nearer) / (1 - nearer)
    assert stats.kstest(shares, "uniform").pvalue > 1e-3
