"""The JAX wrapper."""

import numpy as np
import pytest

import nptf_rs as nptf
from support import TRUTH, toy_likelihood

pytestmark = pytest.mark.slow


@pytest.fixture
def jax():
    module = pytest.importorskip("jax")
    module.config.update("jax_enable_x64", True)
    return module


def test_value_and_gradient_under_jit_and_vmap(jax):
    likelihood = toy_likelihood(TRUTH)
    theta = likelihood.prior_transform(np.random.default_rng(0).random((3, 3)))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(nptf.jax.wrap(likelihood))))(theta)
    np.testing.assert_allclose(values, likelihood(theta), rtol=1e-14)
    np.testing.assert_allclose(gradients[1], likelihood.value_and_gradient(theta[1])[1], rtol=1e-14)


@pytest.mark.parametrize("with_sources", [True, False])
def test_gradients_by_the_maps(jax, with_sources):
    likelihood = toy_likelihood(TRUTH)
    likelihood = likelihood.with_counts(np.where(np.arange(768) == 9, 400, likelihood.sky.counts))
    if not with_sources:
        likelihood = likelihood.with_model(likelihood.model.without("sources"))
    log_like, rng = nptf.jax.wrap(likelihood), np.random.default_rng(0)
    theta = likelihood.prior_transform(np.full(likelihood.ndim, 0.4))
    point = [
        theta,
        rng.uniform(0.5, 1, 768),
        {"sources": rng.uniform(0.5, 1, 768)} if with_sources else {},
    ]

    components = {"flat": likelihood.model["flat"], "extra": nptf.Poissonian(point[1])}
    if with_sources:
        own = likelihood.model["sources"]
        components["sources"] = nptf.PointSources(
            point[2]["sources"], own.norm, own.indices, own.breaks
        )
    assert log_like(*point) == pytest.approx(
        likelihood.with_model(nptf.Model(components))(theta), rel=1e-13
    )

    gradients, (leaves, tree) = (
        jax.tree.leaves(jax.grad(log_like, (0, 1, 2))(*point)),
        jax.tree.flatten(point),
    )
    for place, gradient in enumerate(gradients):
        step = 1e-5 * rng.standard_normal(gradient.shape)
        ahead, behind = (
            log_like(
                *tree.unflatten(
                    [leaf + sign * step if i == place else leaf for i, leaf in enumerate(leaves)]
                )
            )
            for sign in (1, -1)
        )
        assert float(gradient @ step) == pytest.approx(float(ahead - behind) / 2, rel=1e-6)
    assert log_like(theta, -point[1]) == -np.inf


def test_nuts_recovers_a_simulated_model(jax):
    numpyro = pytest.importorskip("numpyro")
    likelihood = toy_likelihood(TRUTH)
    log_like, height = nptf.jax.wrap(likelihood), np.linspace(1, -1, 768)

    def model():
        theta = [
            numpyro.sample(name, numpyro.distributions.Uniform(*prior.bounds))
            for name, prior in likelihood.priors.items()
        ]
        tilt = numpyro.sample("tilt", numpyro.distributions.Uniform(-1, 1))
        numpyro.factor(
            "counts", log_like(jax.numpy.array(theta), shapes={"sources": 1 + tilt * height})
        )

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=120, num_samples=200, progress_bar=False
    )
    chain.run(jax.random.PRNGKey(1))
    truth = dict(zip(likelihood.parameter_names, likelihood.to_theta(TRUTH), strict=True), tilt=0.8)
    for name, draws in chain.get_samples().items():
        assert abs(draws.mean() - truth[name]) < 4 * draws.std() < 0.8 * abs(truth[name])
