"""The prior of a Gaussian field, its gradient, and what it refuses."""

import pickle

import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nptf_rs as nptf
from field_fits import (
    AMPLITUDE,
    FIELD_TOML,
    FIELD_TRUTH,
    LENGTH,
    RIDGE,
    counts,
    grid_points,
    image,
    matern,
    smooth_fit,
    write_field_fit,
)
from nptf_rs import ExpectedCounts, LogUniform, Model, PointSources, Poissonian, Uniform, shapes
from nptf_rs.shapes import GaussianField


def implied_covariance(likelihood, named):
    """Of ln of the mean, which is linear in the coefficients."""
    size = likelihood.ndim - len(named)
    rows = np.hstack([np.tile(named, (size + 1, 1)), np.eye(size + 1, size, -1)])
    logs = np.log([likelihood.assembly.mean_counts(row, "", ["gas"]) for row in rows])
    return (logs[1:] - logs[0]).T @ (logs[1:] - logs[0])


@pytest.fixture(scope="module")
def floating():
    return smooth_fit(norm=1)


@settings(max_examples=8)
@given(st.floats(0.02, 0.5), st.floats(0.7, 6))
def test_the_covariance_on_an_image_is_materns(floating, amplitude, length):
    found = implied_covariance(floating, np.log10([amplitude, length])) / amplitude**2
    assert found == pytest.approx(matern(grid_points(), length), abs=0.01)


@pytest.mark.parametrize(("radius", "nside", "length"), [(180, 4, 60), (15, 32, 8)])
def test_the_covariance_on_the_sphere_follows_the_chord(radius, nside, length):
    mask = nptf.masks.outside_ring(nside, outer=radius)
    gas = Poissonian(GaussianField(np.full(mask.size, 50.0), 0.2, length), 1)
    likelihood = nptf.Likelihood(nptf.Sky(np.full(mask.size, 50), 1, mask), Model(gas=gas))
    points = np.degrees(np.transpose(healpy.pix2vec(nside, np.flatnonzero(~mask))))
    found = implied_covariance(likelihood, np.empty(0)) / 0.2**2
    assert found == pytest.approx(matern(points, length), abs=0.02)


def test_a_flat_field_changes_nothing():
    plain = nptf.Likelihood(image(counts()), Model(gas=Poissonian(RIDGE, Uniform(0.5, 2))))
    assert smooth_fit()(FIELD_TRUTH) == pytest.approx(plain([1.0]), abs=1e-9)


def models():
    flat, wide = np.ones_like(RIDGE), ExpectedCounts(Uniform(0, 5000))
    field = GaussianField(RIDGE, AMPLITUDE, LENGTH)
    mixed = shapes.Mixture({"a": RIDGE, "b": RIDGE.T}, nptf.Dirichlet(1))
    return {
        "physical norm": Model(gas=Poissonian(field, wide)),
        "on a mixture": Model(gas=Poissonian(GaussianField(mixed, AMPLITUDE, LENGTH), wide)),
        "in a mixture": Model(
            gas=Poissonian(shapes.Mixture({"a": field, "b": flat}, nptf.Dirichlet(1)), wide)
        ),
        "two on one": Model(gas=Poissonian(GaussianField(field, AMPLITUDE, 3), wide)),
        "smoothed": Model(gas=Poissonian(shapes.Smoothed(field), wide)),
        "two components and sources": Model(
            gas=Poissonian(field, Uniform(0, 2)),
            glow=Poissonian(GaussianField(flat, 0.1, LENGTH), wide),
            sources=PointSources(flat, LogUniform(1e-3, 1e-2), [4, 0], [Uniform(5, 20)]),
        ),
    }


@pytest.mark.parametrize("name", models())
def test_the_gradient_is_that_of_differences(name):
    beam = nptf.psf.gaussian(0.15, pixel_size=0.5)
    likelihood, rng = (
        nptf.Likelihood(image(counts()), models()[name], beam),
        np.random.default_rng(1),
    )
    theta = likelihood.prior_transform(rng.uniform(0.2, 0.8, likelihood.ndim))
    steps = 1e-6 * np.diag(1 + np.abs(theta))
    differences = (likelihood(theta + steps) - likelihood(theta - steps)) / (2 * steps.diagonal())
    assert likelihood.value_and_gradient(theta)[1] == pytest.approx(differences, rel=1e-4, abs=1e-4)
    assert pickle.loads(pickle.dumps(likelihood))(theta) == likelihood(theta)


def test_a_physical_norm_holds_its_total_under_any_field():
    likelihood = nptf.Likelihood(image(counts()), models()["physical norm"])
    theta = likelihood.prior_transform(np.random.default_rng(2).random(likelihood.ndim))
    total = likelihood.assembly.mean_counts(theta, "", ["gas"]).sum()
    assert total == pytest.approx(likelihood.to_physical(theta)["gas.counts"])


def test_named_values_simulate_a_new_field_and_a_whole_theta_keeps_its_own():
    gas = Poissonian(GaussianField(1e6 * RIDGE, 0.3, 2), Uniform(0, 2))
    likelihood = nptf.Likelihood(image(), Model(gas=gas))
    new = [
        np.log(nptf.simulate(likelihood, {"gas.norm": 1}, seed=i) / 1e6 / RIDGE) for i in range(60)
    ]
    assert np.std(new, axis=0).mean() == pytest.approx(0.3, rel=0.15)
    theta = likelihood.prior_transform(np.random.default_rng(0).random(likelihood.ndim))
    first, second = (nptf.simulate(likelihood, theta, seed=i) for i in (1, 2))
    assert np.abs(first / second - 1).max() < 0.01


def test_bands_share_a_field_or_have_their_own():
    bins = {"low": smooth_fit(), "high": smooth_fit()}
    one, two = nptf.JointLikelihood(bins, ["gas.field"]), nptf.JointLikelihood(bins)
    assert list(one.field_sizes) == ["gas.field"]
    assert list(two.field_sizes) == ["low.gas.field", "high.gas.field"]
    theta = one.prior_transform(np.random.default_rng(0).random(one.ndim))
    low, high = (one.assembly.mean_counts(theta, name, ["gas"]) for name in bins)
    assert np.ptp(low / high) < 1e-12 < np.ptp(low / RIDGE.ravel())


def test_the_toml_file_gives_the_same_likelihood(tmp_path):
    read, made = nptf.load_fit(write_field_fit(tmp_path)), smooth_fit()
    theta = made.prior_transform(np.random.default_rng(0).random(made.ndim))
    assert read(theta) == pytest.approx(made(theta), rel=1e-12)
    write_field_fit(tmp_path, FIELD_TOML.replace("field.length", "field.lenght"))
    with pytest.raises(nptf.InputError, match="lenght"):
        nptf.load_fit(tmp_path / "fit.toml")


def test_a_length_below_the_nodes_spacing_is_warned_of():
    with pytest.warns(nptf.FitWarning, match="cannot resolve a length of 0.01"):
        smooth_fit(length=LogUniform(0.01, 6))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: smooth_fit(amplitude=Uniform(-2, -1)), "amplitude cannot be negative"),
        (lambda: smooth_fit(length=0), "length must be positive"),
        (lambda: nptf.sample(smooth_fit(), sampler="dynesty"), "use nuts"),
        (
            lambda: nptf.Likelihood(
                image(), Model(ps=PointSources(GaussianField(RIDGE, 0.1, 2), 1, [3, 0], [5]))
            ),
            "only a smooth component",
        ),
        (
            lambda: nptf.Likelihood(
                image(1, 300), Model(gas=Poissonian(GaussianField(np.ones((300, 300)), 0.1, 0.5)))
            ),
            "limit of 3,000 coefficients",
        ),
        (
            lambda: nptf.Likelihood(
                image(1, 1001), Model(a=Poissonian(GaussianField(np.ones((1001, 1001)), 0.1, 90)))
            ),
            "limit is 1,000,000",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(make, words):
    with pytest.raises(nptf.InputError, match=words):
        make()
