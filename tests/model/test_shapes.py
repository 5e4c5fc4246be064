"""Shapes: against templates rebuilt in NumPy, against differences, and against the simulator."""

import functools
import pickle

import healpy
import numpy as np
import pytest
from astropy.coordinates import angular_separation
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import nptf_rs as nptf
from nptf_rs import (
    Dirichlet,
    ExpectedCounts,
    InputError,
    Model,
    PointSources,
    Poissonian,
    Shared,
    Uniform,
    shapes,
    templates,
)
from parts import (
    KEPT,
    MAPS,
    RIPPLES,
    SHAPES,
    SKY,
    assert_follows,
    assert_gradient,
    band,
    wide_psf,
)
from support import FERMI_TABLE, flat_sky

UNITS = st.lists(st.floats(0.1, 0.9), min_size=16, max_size=16).map(np.array)
LON, LAT = healpy.pix2ang(8, np.arange(768), lonlat=True)


def model_of(shape, kind, norm):
    if kind == "smooth":
        return Model(x=Poissonian(shape, norm))
    if kind == "glow":
        sources = PointSources(MAPS["c"], 0.01, [3, 0], [8])
        return Model(x=Poissonian(shape, norm, units="flux"), ps=sources)
    return Model(
        dif=Poissonian(MAPS["c"], 2), x=PointSources(shape, norm, [Uniform(2.5, 5), 0], [8])
    )


@functools.cache
def likelihood_with(name, kind):
    model = model_of(SHAPES[name], kind, ExpectedCounts(Uniform(500, 2000)))
    return nptf.Likelihood(SKY, model, FERMI_TABLE)


def point(likelihood, unit):
    return likelihood.prior_transform(unit[: likelihood.ndim])


def rebuilt(name, physical):
    """The shape as a plain map."""
    v = {key.removeprefix("x."): value for key, value in physical.items()}

    def mix(parts, prefix="", **weights):
        return sum(
            v.get(f"{prefix}{key}.weight", weights.get(key)) * part / part[KEPT].mean()
            for key, part in parts.items()
        )

    def ripples():
        return 1 + v["y_1_0"] * RIPPLES["y_1_0"] + v.get("y_2_-1", 0.2) * RIPPLES["y_2_-1"]

    def cluster():
        angles = angular_separation(*np.radians([LON, LAT]), *np.radians([v["lon"], v["lat"]]))
        return (1 + (np.degrees(angles) / v["core_radius"]) ** 2) ** (0.5 - 3 * v["beta"])

    def halo():
        return templates.nfw_squared(8, v["halo.gamma"])

    return {
        "mixture": lambda: mix(MAPS),
        "nested": lambda: mix({"old": mix(MAPS, "old."), "halo": halo()}),
        "fixed_weights": lambda: mix({"a": MAPS["a"], "halo": halo()}, a=0.7, halo=0.3),
        "modulated_map": lambda: MAPS["a"] * ripples(),
        "modulated_mixture": lambda: mix(MAPS) * ripples(),
        "nfw": lambda: templates.nfw_squared(8, v["gamma"], v["scale_radius"], v["sun_distance"]),
        "beta": cluster,
        "disk": lambda: templates.disk(8, v["scale_height"], v["scale_radius"]),
    }.get(name, lambda: band(LON, LAT, v["width"], v["tilt"]))()


EVERY = pytest.mark.parametrize("name", SHAPES)
KINDS = st.sampled_from(["smooth", "glow", "sources"])


@EVERY
@settings(max_examples=6)
@given(UNITS, KINDS)
def test_a_shape_is_its_map(name, unit, kind):
    likelihood = likelihood_with(name, kind)
    theta = point(likelihood, unit)
    values = likelihood.to_physical(theta)
    plain = likelihood.with_model(
        model_of(rebuilt(name, values), kind, ExpectedCounts(Uniform(500, 2000)))
    )
    own = {key: values[key] for key in plain.parameter_names}
    tolerance = 1e-4 if name in ("nested", "fixed_weights", "nfw", "disk") else 1e-11
    np.testing.assert_allclose(
        likelihood.expected_counts(theta, "x"), plain.expected_counts(own, "x"), rtol=tolerance
    )
    assert likelihood(values) == pytest.approx(plain(own), rel=tolerance)
    assert likelihood.pixel_log_like(theta).sum() == pytest.approx(likelihood(theta), rel=1e-12)


@EVERY
def test_a_plain_norm_multiplies_the_shape_as_it_stands(name):
    likelihood = nptf.Likelihood(SKY, Model(x=Poissonian(SHAPES[name], 3)))
    theta = likelihood.prior_transform(np.full(likelihood.ndim, 0.7))
    expected = 3 * rebuilt(name, likelihood.to_physical(theta))
    np.testing.assert_allclose(likelihood.expected_counts(theta)[KEPT], expected[KEPT], rtol=3e-4)


@EVERY
@settings(max_examples=6)
@given(UNITS, KINDS)
def test_gradient_matches_differences(name, unit, kind):
    likelihood = likelihood_with(name, kind)
    assert_gradient(likelihood, point(likelihood, unit))


@EVERY
@settings(max_examples=2)
@given(UNITS)
def test_probabilities_sum_to_one_and_simulated_counts_follow_them(name, unit):
    likelihood = likelihood_with(name, "sources")
    theta, pixels = point(likelihood, unit), np.flatnonzero(KEPT)
    assert likelihood.probabilities(theta, pixels[7], 20_000).sum() == pytest.approx(1, abs=1e-4)
    expected = sum(likelihood.probabilities(theta, pixel, 60) for pixel in pixels)
    rng = np.random.default_rng((1e6 * unit).astype(int))
    counts = np.concatenate([nptf.simulate(likelihood, theta, seed=rng)[KEPT] for _ in range(10)])
    assert_follows(counts, 10 * expected)


@EVERY
def test_batches_threads_and_pickles_change_no_bit(name):
    likelihood = likelihood_with(name, "sources")
    theta = likelihood.prior_transform(np.random.default_rng(0).random((40, likelihood.ndim)))
    expected = [likelihood.with_threads(1)(row) for row in theta]
    assert likelihood.with_threads(3)(theta).tolist() == expected
    assert pickle.loads(pickle.dumps(likelihood))(theta).tolist() == expected
    assert "array" not in repr(likelihood.model)


@pytest.mark.slow
def test_built_in_shapes_hold_over_wide_priors_on_fine_pixels():
    sky = nptf.Sky(np.zeros(49152), 1, nptf.masks.outside_ring(64, outer=20))
    for shape, template in (
        (shapes.Disk(Uniform(0.05, 3), Uniform(1, 20)), templates.disk),
        (shapes.NFWSquared(Uniform(0, 2.5)), templates.nfw_squared),
    ):
        likelihood = nptf.Likelihood(sky, Model(x=Poissonian(shape, ExpectedCounts(1))))
        for unit in ([0, 0], [1, 1], [0.013, 0.8], [0.6, 0.02]):
            theta = likelihood.prior_transform(unit[: likelihood.ndim])
            expected = template(sky, *theta) * ~sky.mask
            np.testing.assert_allclose(
                likelihood.expected_counts(theta), expected / expected.sum(), rtol=1e-4
            )
        assert likelihood(theta + 5) == -np.inf


def test_a_dirichlet_prior_is_one():
    likelihood = likelihood_with("mixture", "smooth")
    assert likelihood.parameter_names == ("x.counts", "x.a.weight", "x.b.weight")
    theta = likelihood.prior_transform(np.random.default_rng(0).random((5000, 3)))
    values = likelihood.to_physical(theta)
    for name, concentration in zip("abc", [0.5, 1, 2], strict=True):
        marginal = stats.beta(concentration, 3.5 - concentration)
        assert stats.kstest(values[f"x.{name}.weight"], marginal.cdf).pvalue > 1e-4
    one = likelihood.to_physical(theta[0])
    np.testing.assert_allclose(likelihood.to_theta(one), theta[0])
    density = stats.dirichlet([0.5, 1, 2]).logpdf(list(one.values())[1:])
    assert likelihood.log_prior(theta[0]) == pytest.approx(
        density + np.log((1 - theta[0, 1]) / 1500)
    )
    with pytest.raises(InputError, match="must sum to 1"):
        likelihood(one | {"x.c.weight": 2})
    assert likelihood([900, 1.1, 0.5]) == -np.inf


def test_a_glow_and_a_population_share_gamma_and_weights():
    halo = shapes.NFWSquared(Shared("gamma", Uniform(0.5, 1.5)))
    shape = shapes.Mixture({"bulge": MAPS["a"], "halo": halo}, Shared("mix", Dirichlet(1)))
    excess = nptf.SharedFlux("excess", Uniform(1e-8, 2e-7), Uniform(0, 1))
    model = Model(
        glow=Poissonian(shape, excess, units="flux"), ps=PointSources(shape, excess, [3, 0], [8])
    )
    likelihood = nptf.Likelihood(SKY, model)
    assert likelihood.parameter_names == (
        "excess.flux",
        "mix.bulge.weight",
        "gamma",
        "excess.source_fraction",
    )
    theta = [1e-7, 0.3, 1.2, 0.25]
    np.testing.assert_allclose(
        likelihood.expected_counts(theta, "glow"), 3 * likelihood.expected_counts(theta, "ps")
    )
    assert_gradient(likelihood, np.array(theta))


def test_a_shape_and_a_law_may_use_one_name():
    sources = PointSources(SHAPES["custom"], 1, law=nptf.laws.LogNormal(5, Uniform(0.1, 1)))
    names = nptf.Likelihood(SKY, Model(ps=sources)).parameter_names
    assert names == ("ps.width", "ps.shape.width", "ps.tilt")


@pytest.mark.parametrize("name", ["nested", "modulated_mixture", "custom"])
def test_two_regions_that_share_a_shape_are_the_single_fit(name):
    single = likelihood_with(name, "sources")
    regions = {
        key: nptf.Likelihood(
            nptf.Sky(SKY.counts, SKY.exposure, SKY.mask | half), single.model, FERMI_TABLE
        )
        for key, half in (("north", LAT < 20), ("south", LAT >= 20))
    }
    joint = nptf.JointLikelihood(regions, "all")
    theta = single.prior_transform(np.full(single.ndim, 0.4))
    assert joint(theta) == pytest.approx(single(theta), rel=1e-6)
    smooth = likelihood_with(name, "smooth").model
    regions = {key: each.with_model(smooth) for key, each in regions.items()}
    apart, theta = (
        nptf.JointLikelihood(regions),
        regions["north"].prior_transform(np.full(single.ndim - 1, 0.4)),
    )
    assert apart(np.tile(theta, 2)) == pytest.approx(sum(each(theta) for each in regions.values()))
    assert_gradient(apart, np.tile(theta, 2))


def test_harmonics_are_those_of_scipy_in_any_frame():
    maps = templates.harmonics(8, 3)
    assert len(maps) == 15
    for name, values in maps.items():
        degree, order = map(int, name.split("_")[1:])
        exact = special.sph_harm_y(degree, abs(order), np.radians(90 - LAT), np.radians(LON))
        np.testing.assert_allclose(values, exact.imag if order < 0 else exact.real, atol=1e-14)
    pole = healpy.ang2pix(32, 192.86, 27.13, lonlat=True)
    assert templates.harmonics(32, [(1, 0)], frame="equatorial")["y_1_0"].argmax() == pole


@pytest.mark.parametrize("nest", [False, True])
def test_a_smoothed_shape_is_the_smoothed_template(nest):
    mask = nptf.masks.band(32, 4, nest=nest) | nptf.masks.outside_ring(32, outer=30, nest=nest)
    sky = nptf.Sky(np.ones(mask.size), 1, mask, nest=nest)
    psf = nptf.psf.king(1, 4, max_radius=20, nside=32)
    shape = shapes.Smoothed(shapes.NFWSquared(Uniform(0.5, 1.4)))
    likelihood = nptf.Likelihood(sky, Model(x=Poissonian(shape, 50)), psf)
    plain = 50 * templates.nfw_squared(sky, 1.2)
    expected, found = templates.smooth(plain, psf, nest=nest), likelihood.expected_counts([1.2])
    assert np.abs(plain / expected - 1)[~mask].max() > 0.1
    np.testing.assert_allclose(found[~mask], expected[~mask], rtol=0.02)
    assert_gradient(likelihood, np.array([1.2]))
    simulated = nptf.simulate(likelihood, [1.2], seed=1)
    for region, mean in ((mask, expected), (~mask, found)):
        assert abs(simulated[region].sum() - mean[region].sum()) < 4 * np.sqrt(mean[region].sum())


def test_a_smoothed_mixture_on_a_grid_is_the_smoothed_template():
    parts = {name: values.reshape(24, 32) ** 4 for name, values in MAPS.items()}
    sky = nptf.Sky(np.ones((24, 32)), 1, pixel_area=np.radians(0.5) ** 2)
    psf = nptf.psf.gaussian(0.4, pixel_size=0.5)
    likelihood = nptf.Likelihood(
        sky, Model(x=Poissonian(shapes.Smoothed(shapes.Mixture(parts)))), psf
    )
    expected = templates.smooth(parts["b"] / parts["b"].mean(), psf)
    np.testing.assert_allclose(likelihood.expected_counts([0, 1]), expected, rtol=0.01)


def test_a_smooth_template_may_be_negative_while_the_mean_is_not():
    counts, tilt = SKY.counts, np.linspace(-1, 1, 768)
    model = Model(
        iso=Poissonian(np.ones(768), Uniform(1, 9)), tilt=Poissonian(tilt, Uniform(-1, 1))
    )
    likelihood = nptf.Likelihood(flat_sky(counts), model)
    assert likelihood([5, -0.7]) == pytest.approx(
        stats.poisson.logpmf(counts, 5 - 0.7 * tilt).sum(), rel=1e-12
    )
    with_sources = likelihood.with_model(
        Model(model, ps=PointSources(np.ones(768), 0.1, [3, 0], [5]))
    )
    for each in (likelihood, with_sources):
        assert each([0.5, 0.7]) == each([0.5, -0.7]) == -np.inf
        assert_gradient(each, np.array([2, 0.7]))
    assert nptf.simulate(likelihood, [9, 8], seed=1)[:100].mean() == pytest.approx(2.04, abs=0.6)
    with pytest.warns(nptf.FitWarning, match="cannot be negative"):
        likelihood.with_model(Model(model, tilt=Poissonian(tilt, Uniform(0, 2))))
    with pytest.raises(InputError, match="template of tilt is NaN or missing"):
        likelihood.with_model(Model(model, tilt=Poissonian(np.where(tilt > 0, healpy.UNSEEN, 1))))


def test_a_custom_shape_that_holds_maps_of_the_fitted_pixels():
    shape = shapes.Custom(lambda lon, lat, power: MAPS["a"][KEPT] ** power, power=Uniform(0, 2))
    likelihood = nptf.Likelihood(SKY, model_of(shape, "sources", 0.05))
    expected = likelihood.with_model(model_of(MAPS["a"] ** 1.5, "sources", 0.05))([3])
    assert likelihood([3, 1.5]) == pytest.approx(expected, rel=1e-12)
    counts = nptf.simulate(likelihood, [3, 1.5], seed=1)
    assert counts[KEPT].any() and not counts[~KEPT].any()


def test_an_error_in_a_custom_shape_reaches_the_caller_from_any_thread():
    def faulty(lon, lat, width):
        return 1 / (width < 1.999) + 0 * lat

    likelihood = nptf.Likelihood(
        SKY, Model(x=Poissonian(shapes.Custom(faulty, width=Uniform(1, 2)))), threads=2
    )
    with pytest.raises(ZeroDivisionError):
        likelihood(np.linspace(1, 2, 300)[:, None])


def custom(function):
    return shapes.Custom(function, a=Uniform(1, 2))


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (
            lambda: shapes.Mixture({"a": MAPS["a"], "b": SKY.mask}),
            "smooth",
            r"x\.b is zero in every",
        ),
        (
            lambda: shapes.Mixture({"a": MAPS["a"], "b": custom(lambda x, y, a: 0 * x)}),
            "smooth",
            r"x\.b is zero",
        ),
        (
            lambda: shapes.Mixture({"a": MAPS["a"], "b": np.ones(48)}),
            "smooth",
            r"x\.b has 48 pixels",
        ),
        (
            lambda: shapes.Mixture({"a": MAPS["a"], "b": MAPS["b"] - 0.5}),
            "sources",
            r"x\.b is negative",
        ),
        (lambda: shapes.Mixture({"a": MAPS["a"]}), "smooth", "two or more parts"),
        (lambda: shapes.Mixture(list(MAPS.values())), "smooth", "needs a name"),
        (lambda: shapes.Mixture(MAPS, Uniform(0, 1)), "smooth", "must be Dirichlet"),
        (lambda: shapes.Mixture(MAPS, Dirichlet([1, 1])), "smooth", "must be 3"),
        (lambda: shapes.Mixture(MAPS, Dirichlet(0)), "smooth", "must be positive"),
        (lambda: shapes.Mixture(MAPS, [0.5, 0.5, 0.5]), "smooth", "must sum to 1"),
        (lambda: shapes.Modulated(MAPS["a"], RIPPLES, Uniform(-2, 2)), "sources", "shape negative"),
        (lambda: shapes.Modulated(MAPS["a"], RIPPLES, {"y_1_0": 1}), "smooth", "must be for"),
        (lambda: shapes.Modulated(SHAPES["modulated_map"], RIPPLES, 0), "smooth", "two parameters"),
        (lambda: shapes.Disk(scale_height=-1), "sources", r"x\.scale_height.*length"),
        (lambda: shapes.NFWSquared(gamma=[0, 2]), "sources", r"x\.gamma must be"),
        (lambda: shapes.Smoothed(SHAPES["nfw"]), "sources", "must not be smoothed"),
        (lambda: custom(lambda x, y, a: np.log(y) * a), "smooth", r"x returned NaN at l = .*a = 1"),
        (lambda: custom(lambda x, y, a: y), "sources", "negative value"),
        (lambda: custom(lambda x, y, a: np.ones(768)), "smooth", "length must be the same"),
        (lambda: custom(lambda x, y, a: None), "smooth", "real numbers"),
        (lambda: custom(lambda x, y, a: 0 * x), "smooth", "zero in every unmasked pixel"),
        (lambda: custom(lambda x, y: x), "smooth", "cannot be called"),
    ],
)
def test_a_bad_shape_is_refused_with_its_cause(make, kind, message):
    with pytest.raises(InputError, match=message):
        nptf.Likelihood(SKY, model_of(make(), kind, ExpectedCounts(900)), wide_psf())


def test_smoothing_needs_a_profile_and_the_pixels_within_its_reach():
    model = Model(x=Poissonian(shapes.Smoothed(np.where(KEPT, 1, np.nan))))
    with pytest.raises(InputError, match="made from a profile"):
        nptf.Likelihood(SKY, model, FERMI_TABLE)
    with pytest.raises(InputError, match="masked but needed pixel"):
        nptf.Likelihood(SKY, model, wide_psf())
