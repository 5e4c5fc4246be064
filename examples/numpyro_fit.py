"""NUTS over a population whose shape is itself a parameter. Needs numpyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from common import arguments, simulated, toy_sky
from numpyro import distributions, infer

import nptf_rs as nptf
from nptf_rs.likelihood.jax_function import wrap

given = arguments(__doc__)
numpyro.enable_x64()
sky, bump = toy_sky()
model = nptf.Model(
    glow=nptf.Poissonian(np.ones(sky.shape), nptf.Uniform(0, 10)),
    sources=nptf.PointSources(bump, nptf.LogUniform(1e-3, 1), [3.5, 0], [12]),
)
log_like = wrap(simulated(nptf.Likelihood(sky, model), {"glow.norm": 3, "sources.norm": 0.05}))


def flexible_model() -> None:
    glow = numpyro.sample("glow", distributions.Uniform(0, 10))
    log_norm = numpyro.sample("log10_norm", distributions.Uniform(-3, 0))
    steepness = numpyro.sample("steepness", distributions.Uniform(0, 3))
    shapes = {"sources": jnp.asarray(bump) ** steepness}
    numpyro.factor("counts", log_like(jnp.array([glow, log_norm]), shapes=shapes))


steps = 50 if given.quick else 500
chain = infer.MCMC(
    infer.NUTS(flexible_model), num_warmup=steps, num_samples=steps, progress_bar=False
)
chain.run(jax.random.PRNGKey(1))
print("truth: glow 3, log10_norm -1.30, steepness 1")
chain.print_summary()
