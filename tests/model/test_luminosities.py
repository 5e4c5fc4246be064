"""Luminosity functions, and laws with a lowest or a highest value."""

import dataclasses
import functools
import json
import math
import pickle

import healpy
import numpy as np
import pytest
from astropy import units as u
from scipy.special import beta, gammaln

import nptf_rs as nptf
from nptf_rs import (
    ExpectedCounts,
    InputError,
    LogUniform,
    Model,
    PointSources,
    Uniform,
    laws,
    shapes,
)
from nptf_rs.likelihood.base import pixel_values
from workloads import ROOT

NSIDE, EXPOSURE, PER_ERG, SUN, KPC = 32, 9e10, 60.0, 8.5, 3.0856775814913673e21
PIXELS = healpy.nside2npix(NSIDE)
TABLE = nptf.PSF([0.05, 0.5], [0.4 / 0.05**2, 0.6 / 0.5**2])
PULSARS = json.loads((ROOT / "tests" / "reference" / "pulsars.json").read_bytes())
FUNCTIONS = {
    "wavelet_1": laws.CutoffPowerLaw(1.94, 1e35, lowest=1e29),
    "wavelet_2": laws.CutoffPowerLaw(1.5, 7e34, lowest=1e29),
    "globular_clusters": laws.LogNormal(8.8e33, 0.62),
    "gce": laws.LogNormal(1.3023e32, 0.69550156),
    "accretion_induced_collapse": laws.LogNormal(4.2970e30, 0.93936155),
    "nptf": laws.BrokenPowerLaw([18.2, -0.66], [2.5389429e34]),
    "disk": laws.BrokenPowerLaw([2.60, 0.97], [1.7378008e33], lowest=1e30, highest=1e37),
}
# dN/dL, written out again.
DENSITIES = {
    "globular_clusters": lambda L: np.exp(-0.5 * (np.log10(L / 8.8e33) / 0.62) ** 2) / L,
    "gce": lambda L: np.exp(-0.5 * (np.log10(L / 1.3023e32) / 0.69550156) ** 2) / L,
    "nptf": lambda L: (L / 2.5389429e34) ** np.where(L < 2.5389429e34, 0.66, -18.2),
}


def halo_density(x, y, z, gamma=1.2):
    r = np.sqrt(x * x + y * y + z * z) / 20
    return (r**-gamma * (1 + r) ** (gamma - 3)) ** 2


def disk_density(x, y, z, height=0.3):
    return np.exp(-np.hypot(x, y) / 5 - np.abs(z) / height)


def sky(outer=180):
    varying = EXPOSURE * (1 + 0.1 * healpy.pix2vec(NSIDE, np.arange(PIXELS))[2])
    return nptf.Sky(np.zeros(PIXELS), varying, nptf.masks.outside_ring(NSIDE, outer=outer))


def fit(shape, law, counts=3000, psf=None, outer=180, **options):
    sources = PointSources(
        shape, ExpectedCounts(counts), law=laws.Luminosity(law, PER_ERG), **options
    )
    return nptf.Likelihood(sky(outer), Model(s=sources), psf)


def by_quadrature(likelihood, theta, pixel, density, function, left=lambda flux: 1.0):
    """ln p_0, ..., ln p_60 from sums over distance and luminosity."""
    direction, exposure = healpy.pix2vec(NSIDE, pixel), likelihood.sky.exposure[pixel]
    step = 0.008
    distances = np.exp(np.arange(math.log(2e-3), math.log(400), step / 2))
    x, y, z = np.outer(direction, distances)
    luminosities = np.exp(np.arange(math.log(1e26), math.log(1e40), step))
    numbers = np.convolve(
        function(luminosities) * luminosities, (density(x - SUN, y, z) * distances**3)[::-1]
    )
    faintest = luminosities[0] * PER_ERG / (4 * math.pi * (distances[-1] * KPC) ** 2)
    fluxes = faintest * np.exp(step * np.arange(numbers.size))
    numbers, counts = numbers * left(fluxes), fluxes * exposure
    numbers *= likelihood.expected_counts(theta)[pixel] / (numbers @ counts)
    orders, sources, seen = np.arange(1, 61)[:, None], 0, 0
    for fraction, weight in zip(likelihood.psf.fractions, likelihood.psf.weights, strict=True):
        means = fraction * counts
        chances = np.exp(orders * np.log(means) - means - gammaln(orders + 1))
        sources += fraction * weight * chances @ numbers
        seen -= fraction * weight * np.expm1(-means) @ numbers
    chances = [1.0]
    for k in range(1, 61):
        chances.append((orders[:k, 0] * sources[:k]) @ chances[::-1] / k)
    return np.log(chances) - seen


def check_pixels(likelihood, theta, density, function, places, **options):
    for lon, lat in places:
        pixel = healpy.ang2pix(NSIDE, lon, lat, lonlat=True)
        wanted = by_quadrature(likelihood, theta, pixel, density, function, **options)
        found = likelihood.probabilities(theta, pixel, 60, log=True)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=0.02, err_msg=f"{lon}, {lat}")


NEAR = [(0.5, 1), (3, 2), (8, 1), (2, 15), (15, 15)]
FAR = [(40, 1), (90, 30), (179, 2), (0, 88)]
SPACES = {"halo": (shapes.NFWSquared(1.2), halo_density), "disk": (shapes.Disk(), disk_density)}


def test_a_pixel_of_the_inner_halo_has_the_counts_of_direct_quadrature():
    likelihood = fit(shapes.NFWSquared(1.2), FUNCTIONS["globular_clusters"], psf=TABLE, outer=25)
    check_pixels(likelihood, (), halo_density, DENSITIES["globular_clusters"], NEAR)


@pytest.mark.slow
@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("space", SPACES)
def test_so_has_any_pixel_of_the_sky(space, name):
    shape, density = SPACES[space]
    check_pixels(fit(shape, FUNCTIONS[name]), (), density, DENSITIES[name], NEAR + FAR)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "density", "values"),
    [
        (shapes.NFWSquared(Uniform(0.2, 2)), halo_density, (0.3, 1.1, 1.9)),
        (shapes.Disk(Uniform(0.1, 2.5)), disk_density, (0.12, 0.7, 2.4)),
    ],
)
def test_so_has_a_pixel_of_a_shape_and_a_law_that_float(shape, density, values):
    law = laws.LogNormal(LogUniform(1e31, 1e35), Uniform(0.3, 1.2))
    likelihood = fit(shape, law, psf=TABLE, outer=25)
    for value, name in zip(values, ("gce", "globular_clusters", "gce"), strict=True):
        theta = [math.log10(FUNCTIONS[name].median), FUNCTIONS[name].width, value]
        own = functools.partial(lambda value, *place: density(*place, value), value)
        check_pixels(likelihood, theta, own, DENSITIES[name], NEAR)


def test_the_escape_is_judged_by_each_sources_flux():
    escape = laws.Threshold(3e-10, 0.2, units="flux")
    likelihood = fit(shapes.Disk(), FUNCTIONS["globular_clusters"], outer=25, escape=escape)
    assert likelihood.expected_counts(()).sum() == pytest.approx(3000, rel=0.005)
    check_pixels(
        likelihood,
        (),
        disk_density,
        DENSITIES["globular_clusters"],
        NEAR,
        left=lambda flux: 1 / (1 + (flux / 3e-10) ** (1 / (0.2 * math.log(10)))),
    )


def test_at_a_stated_distance_it_is_the_law_of_those_fluxes():
    flat, data = np.ones(PIXELS), sky().with_counts(np.arange(PIXELS) % 7)
    flux = 1e34 * PER_ERG / (4 * math.pi * (4 * KPC) ** 2)
    law = laws.LogNormal(1e27 * u.W, 0.5)
    given = [
        laws.Luminosity(law, PER_ERG, distance=4000 * u.pc),
        laws.LogNormal(flux, 0.5, units="flux"),
    ]
    values = [nptf.Likelihood(data, Model(s=PointSources(flat, 0.3, law=law)))(()) for law in given]
    assert values[0] == pytest.approx(values[1], rel=1e-9)


def test_a_function_of_the_users_may_be_of_luminosities():
    own = laws.Custom(
        lambda L, median: np.exp(-0.5 * (np.log10(L / median) / 0.62) ** 2) / L, median=8.8e33
    )
    pixel = healpy.ang2pix(NSIDE, 3, 2, lonlat=True)
    found, wanted = (
        fit(shapes.NFWSquared(), law, outer=10).probabilities((), pixel, 40, log=True)
        for law in (own, FUNCTIONS["globular_clusters"])
    )
    np.testing.assert_allclose(found, wanted, atol=0.005)


@functools.cache
def floating(in_bands=False):
    law = laws.Luminosity(
        laws.LogNormal(LogUniform(3e33, 1e35), Uniform(0.3, 0.9), highest=LogUniform(1e36, 1e37)),
        PER_ERG,
    )
    shape = shapes.NFWSquared(Uniform(0.8, 1.4), sun_distance=Uniform(8, 8.6))

    def one(psf, **options):
        sources = PointSources(
            shape, ExpectedCounts(Uniform(0, 8000)), law=law, escape=laws.Threshold(200), **options
        )
        model = Model(flat=nptf.Poissonian(np.ones(PIXELS), Uniform(0, 4)), s=sources)
        return nptf.Likelihood(sky(20), model, psf)

    if in_bands:
        bins = {"a": one(TABLE, spectrum=0.7), "b": one(nptf.PSF([0.4], [1 / 0.16]), spectrum=0.3)}
    empty = nptf.JointLikelihood(bins, "all", same_sources=True) if in_bands else one(TABLE)
    theta = empty.prior_transform(np.full(empty.ndim, 0.47))
    return empty.with_counts(nptf.simulate(empty, theta, seed=1)), theta


@pytest.mark.parametrize("in_bands", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_gradient(in_bands):
    likelihood, theta = floating(in_bands)
    steps = np.diag(1e-5 * (likelihood.space.high - likelihood.space.low))
    wanted = (likelihood(theta + steps) - likelihood(theta - steps)) / 2
    found = likelihood.value_and_gradient(theta)[1] * steps.diagonal()
    np.testing.assert_allclose(found, wanted, rtol=0.01, atol=1e-3 * np.abs(wanted).max())
    assert pickle.loads(pickle.dumps(likelihood))(theta) == likelihood(theta)


@pytest.mark.parametrize("only_fitted", [pytest.param(False, marks=pytest.mark.slow), True])
def test_simulated_counts_follow_p(only_fitted):
    escape = laws.Threshold(60, 0.3)
    likelihood = fit(shapes.Disk(), FUNCTIONS["globular_clusters"], 2000, TABLE, 20, escape=escape)
    kept = np.flatnonzero(~likelihood.sky.mask)
    skies = [nptf.simulate(likelihood, seed=s, only_fitted=only_fitted)[kept] for s in range(40)]
    edges = [0, 1, 2, 4, 8, 16, 32, 80]
    chances = sum(likelihood.probabilities((), pixel, 79) for pixel in kept)
    wanted = len(skies) * np.add.reduceat(chances, edges[:-1])
    found = np.histogram(skies, np.subtract(edges, 0.5))[0]
    assert wanted.min() > 50 and np.all(np.abs(found - wanted) < 4 * np.sqrt(wanted))


@functools.cache
def pulsars_region():
    nside = 128
    mask = nptf.masks.band(nside, 2) | nptf.masks.outside_latitudes(nside, -20, 20)
    return nptf.Sky(
        np.zeros(mask.size), EXPOSURE, mask | nptf.masks.outside_longitudes(nside, -20, 20)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_published_functions_need_the_published_numbers(name):
    law, flux = laws.Luminosity(FUNCTIONS[name], PER_ERG), nptf.TotalFlux(PULSARS["flux"] * PER_ERG)
    model = Model(s=PointSources(shapes.NFWSquared(1.2), flux, law=law))
    count = functools.partial(nptf.census, nptf.Likelihood(pulsars_region(), model), (), "s")
    wanted = PULSARS["functions"][name]
    luminous = count(min_luminosity=1e34).row(0)[::2]
    np.testing.assert_allclose([count()["number"][0], *luminous], wanted["computed"], rtol=0.02)
    bright = count(min_flux=3.8e-12 * u.erg / u.cm**2 / u.s).row(0)[::2]
    np.testing.assert_allclose(bright, wanted["above_flux"], rtol=0.03)


@pytest.mark.parametrize("space", SPACES)
def test_the_number_in_the_galaxy_is_the_densitys_integral(space):
    (shape, density), law = SPACES[space], laws.SingleFlux(1e33)
    likelihood = fit(shape, law, outer=10)
    pixel = healpy.ang2pix(NSIDE, 4, 3, lonlat=True)
    distances = np.linspace(0, 300, 300_001)
    x, y, z = np.outer(healpy.pix2vec(NSIDE, pixel), distances)
    column = density(x - SUN, y, z).sum() * 1e-3 * likelihood.sky.pixel_area
    flux = likelihood.expected_counts(())[pixel] / likelihood.sky.exposure[pixel]
    radii = np.exp(np.arange(-25, 10, 0.01))
    volume = 4 * math.pi * (0.01 * radii**3 @ density(radii, 0, 0) if space == "halo" else 0.3 * 25)
    wanted = volume / column * flux * 4 * math.pi * KPC**2 / (1e33 * PER_ERG)
    found = nptf.census(likelihood, (), "s", whole_galaxy=True)["number"][0]
    assert found == pytest.approx(wanted, rel=0.01)


def test_a_steep_cusp_counts_in_full():
    gammas, distances = [0.4, 1.3, 1.45, 1.5, 1.7], np.geomspace(1e-3, 1000, 3000)
    likelihood = fit(shapes.NFWSquared(Uniform(0.3, 1.8)), laws.SingleFlux(1e33), outer=20)
    hidden = nptf.masks.outside_ring(NSIDE, 10, 20)
    cosines = healpy.pix2vec(NSIDE, np.flatnonzero(~hidden))[0][:, None]
    x = np.sqrt(SUN**2 + distances**2 - 2 * SUN * distances * cosines) / 20
    with pytest.warns(nptf.FitWarning, match="1.5 or more in 40%"):
        galaxy = nptf.census(likelihood, np.c_[gammas], "s", whole_galaxy=True)
    found = galaxy["number"] / nptf.census(likelihood, np.c_[gammas], "s", mask=hidden)["number"]
    for gamma, ratio in zip(gammas, found, strict=True):
        densities = (x**-gamma * (1 + x) ** (gamma - 3)) ** 2 * distances**3
        ring = densities.sum() * math.log(distances[1] / distances[0]) / PIXELS
        wanted = 20**3 * beta(3 - 2 * gamma, 3) / ring if gamma < 1.5 else math.inf
        assert ratio == pytest.approx(wanted, rel=0.01)
    assert galaxy["flux_share"].to_list() == pytest.approx([1] * 5)


def test_a_census_refuses_a_value_in_the_place_of_its_logarithm():
    law = laws.Luminosity(laws.SingleFlux(LogUniform(1e32, 1e34)), PER_ERG / u.erg, distance=8)
    sources = PointSources(np.ones(PIXELS), ExpectedCounts(100), law=law)
    likelihood = nptf.Likelihood(sky(10), Model(s=sources))
    assert nptf.census(likelihood, [33], "s")["flux"][0] == pytest.approx(100 / EXPOSURE, rel=0.2)
    with pytest.raises(InputError, match="outside the model's domain"):
        nptf.census(likelihood, [1e33], "s")


@pytest.mark.slow
def test_a_run_folder_gives_the_results_without_the_likelihood(tmp_path):
    likelihood, _ = floating()
    posterior = nptf.sample(
        likelihood, tmp_path, seed=1, sampler="nuts", effective_samples=100, progress=False
    )
    stored, wanted = (
        nptf.load(tmp_path),
        nptf.census(likelihood, posterior.theta[:20], "s", min_flux=1e-10),
    )
    for each in (posterior, stored):
        np.testing.assert_allclose(each.census("s", min_flux=1e-10)[:20], wanted, rtol=1e-9)
    np.testing.assert_allclose(
        stored.sources_above(1e-10), posterior.sources_above(1e-10), rtol=0.01
    )
    np.testing.assert_allclose(posterior.expected_counts()["s"], posterior.samples["s.counts"])
    # Between these fluxes nearly every source escapes the catalog.
    between = [posterior.census("s", min_flux=flux)["number"] for flux in (1e-11, 1e-10)]
    left = [posterior.sources_above(f, mask=likelihood.sky.mask)["s"] for f in (1e-11, 1e-10)]
    np.testing.assert_allclose(left[0] - left[1], between[0] - between[1], rtol=0.02)

    table = stored.luminosity_function("s", np.geomspace(1e29, 1e38, 400), quantiles=[0.5])
    total = table["luminosity"].dot(table["median"]) * math.log(1e9) / 399
    assert total == pytest.approx(stored.census("s")["number"].median(), rel=0.15)
    assert "Galaxy" in nptf.plots.luminosity_function(stored, whole_galaxy=True).get_ylabel()
    assert nptf.correct(posterior, skies=40).census("s").height > 100


def test_the_file_says_what_python_says(tmp_path):
    np.save(tmp_path / "counts.npy", counts := np.arange(PIXELS) % 5)
    (tmp_path / "fit.toml").write_text(
        """
        data = { counts = "counts.npy", exposure = 9e10, energies = [2, 20] }
        mask.ring = { outer = "600 arcmin" }
        [sources.s]
        template = { shape = "nfw_squared", gamma = 1.2 }
        expected_counts = 300
        law.kind = "luminosity"
        law.law = { kind = "log_normal", median = "1e27 W", width = 0.6, lowest = 1e33 }
        law.photons_per_erg = { index = 1.6, cutoff = "3800 MeV", energies = [0.1, 100] }
        """,
        encoding="utf-8",
    )
    factor = nptf.photons_per_erg(lambda e: e**-1.6 * np.exp(-e / 3.8), (0.1, 100), (2, 20))
    law = laws.Luminosity(laws.LogNormal(1e34, 0.6, lowest=1e33), factor)
    model = Model(s=PointSources(shapes.NFWSquared(1.2), ExpectedCounts(300), law=law))
    data = nptf.Sky(counts, 9e10, nptf.masks.outside_ring(NSIDE, outer=10))
    assert nptf.load_fit(tmp_path / "fit.toml")(()) == pytest.approx(
        nptf.Likelihood(data, model)(())
    )


def test_a_spectrum_takes_the_photons_on_from_its_reference_energies(tmp_path):
    np.save(tmp_path / "counts.npy", np.ones(PIXELS))
    text = """
        data = { counts = "counts.npy", exposure = 9e10, energies = [2, 20], photons_per_erg = 70 }
        mask.ring = { outer = 10 }
        [sources.s]
        template = { shape = "disk" }
        expected_counts = 300
        law.kind = "luminosity"
        law.law = { kind = "log_normal", median = 1e34, width = 0.6 }
        law.photons_per_erg = { index = 2, energies = [0.1, 100] }
        """

    def loaded(text):
        (tmp_path / "fit.toml").write_text(text, encoding="utf-8")
        return nptf.load_fit(tmp_path / "fit.toml")

    spectral = text.replace("= 300", "= 6660\nspectrum = { index = 2, reference = [0.1, 100] }")
    plain, found = (nptf.census(loaded(each), (), "s").row(0) for each in (text, spectral))
    assert found == pytest.approx(plain)
    with pytest.raises(InputError, match="has a spectrum"):
        nptf.census(loaded(spectral), (), "s", min_flux=1e-12 * u.erg / u.cm**2 / u.s)
    with pytest.raises(InputError, match="is in erg / cm² / s, but s has a spectrum"):
        loaded(spectral.replace("expected_counts = 6660", 'total_flux = "1e-9 erg/cm2/s"'))


@pytest.mark.slow
def test_a_best_fits_error_spans_the_ripples_that_shells_leave():
    def with_cutoff(cutoff):
        law = laws.CutoffPowerLaw(1, cutoff, lowest=1e33)
        return fit(shapes.NFWSquared(1.2), law, outer=15, escape=laws.Threshold(40, 0.1))

    for seed in range(6):
        counts = nptf.simulate(with_cutoff(1e35), seed=seed, only_fitted=True)
        best = nptf.fit(with_cutoff(LogUniform(1e33, 1e37)).with_counts(counts), starts=2)
        error = np.sqrt(best.covariance[0, 0])
        falls = best.log_like - best.likelihood(best.theta + np.c_[[-error, error]])
        # ln L is not quite a parabola.
        assert falls.sum() == pytest.approx(1, abs=0.25)


def test_photons_per_erg():
    in_erg = (1 * u.GeV).to_value(u.erg)
    assert nptf.photons_per_erg(2, (0.1, 100), (2, 20)) == pytest.approx(
        0.45 / math.log(1e3) / in_erg
    )
    assert nptf.photons_per_erg(0, [1, 3] * u.keV) == pytest.approx(1 / (2e-6 * in_erg))


@pytest.mark.parametrize(
    "shape",
    [
        np.ones(PIXELS),
        shapes.Mixture({"a": shapes.Disk(), "b": shapes.NFWSquared()}, [0.5, 0.5]),
        shapes.Smoothed(shapes.Disk()),
    ],
    ids=["map", "mixture", "smoothed"],
)
def test_any_other_shape_needs_a_distance(shape):
    with pytest.raises(InputError, match="needs its sources' distances"):
        PointSources(shape, 1, law=laws.Luminosity(FUNCTIONS["gce"], PER_ERG))


@pytest.mark.parametrize(
    ("law", "function"),
    [
        (
            laws.BrokenPowerLaw([0.5, 2.5], [4], lowest=0.3, highest=30),
            lambda s: (s / 4) ** np.where(s > 4, -0.5, -2.5),
        ),
        (
            laws.CutoffPowerLaw(2.4, 9, lowest=0.3, highest=30),
            lambda s: (s / 9) ** -2.4 * np.exp(-s / 9),
        ),
        (laws.FreeForm([0.1, 100], [1, 1], lowest=0.3, highest=30), np.ones_like),
    ],
)
def test_a_law_ends_at_its_limits(law, function):
    own = laws.Custom(lambda s, low, high: function(s) * (low < s) * (s < high), low=0.3, high=30)
    data = nptf.Sky(np.arange(48), 1)
    found, wanted = (
        nptf.Likelihood(data, Model(s=PointSources(np.ones(48), 0.2, law=each)))(())
        for each in (law, own)
    )
    assert found == pytest.approx(wanted, rel=1e-7)
    reversed_law = dataclasses.replace(law, lowest=40)
    with pytest.raises(InputError, match=r"s\.lowest.*must be below s\.highest"):
        nptf.Likelihood(data, Model(s=PointSources(np.ones(48), 0.2, law=reversed_law)))


def test_two_bands_in_two_units_are_questioned():
    with pytest.warns(nptf.FitWarning, match="0.5 to 2 keV.*plain number is an energy in GeV"):
        nptf.photons_per_erg(1.4, [0.5, 2] * u.keV, (0.6, 2.2))


def test_a_spectrum_that_takes_no_array_is_refused():
    with pytest.raises(InputError, match="takes an array of plain energies"):
        nptf.photons_per_erg(lambda energy: math.exp(-energy), (0.1, 100))


def test_a_luminosity_on_a_wrong_scale_is_refused():
    logarithm = laws.Luminosity(laws.LogNormal(Uniform(30, 36), 0.5), PER_ERG, distance=8)
    bare = laws.LogNormal(LogUniform(1e31, 1e35), 0.5)
    for law, words in ((logarithm, "not its logarithm"), (bare, "inside laws.Luminosity")):
        with pytest.raises(nptf.InputError, match=words):
            nptf.Likelihood(sky(20), Model(s=PointSources(np.ones(PIXELS), 1, law=law)))


@pytest.mark.parametrize("case", ["disk", "one map", pytest.param("bands", marks=pytest.mark.slow)])
def test_the_pixels_add_up_although_some_layers_have_negative_weights(case):
    """The correction takes its scores from them."""
    if case == "disk":
        empty = fit(shapes.Disk(0.6), laws.CutoffPowerLaw(1.2, 5e34, lowest=1e31), outer=20)
        likelihood, theta = empty.with_counts(nptf.simulate(empty, [], seed=1)), np.empty(0)
        assert likelihood.pixel_log_like(theta).sum() == pytest.approx(likelihood(theta), abs=1e-6)
    else:
        likelihood, theta = floating(case == "bands")
    assert pixel_values(likelihood, theta).sum() == pytest.approx(likelihood(theta), abs=1e-6)
