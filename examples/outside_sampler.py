"""The likelihood under emcee, which hands it all of its walkers at once."""

import emcee
import numpy as np
from common import arguments, simulated, toy_sky

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform

given = arguments(__doc__)
sky, bump = toy_sky()
model = nptf.Model(
    glow=nptf.Poissonian(bump + 0.2, Uniform(0, 20)),
    sources=nptf.PointSources(bump, LogUniform(1e-4, 1), [3.5, 0], [Uniform(2, 40)]),
)
truth = {"glow.norm": 5, "sources.norm": 0.02, "sources.break_1": 20}
likelihood = simulated(nptf.Likelihood(sky, model), truth)

sampler = emcee.EnsembleSampler(
    24,
    likelihood.ndim,
    lambda theta: likelihood(theta) + likelihood.log_prior(theta),
    vectorize=True,
)
start = likelihood.prior_transform(
    np.random.default_rng(1).uniform(0.3, 0.7, (24, likelihood.ndim))
)
steps = 200 if given.quick else 2000
sampler.run_mcmc(start, steps)
print(truth)
print(likelihood.to_physical(np.median(sampler.get_chain(discard=steps // 2, flat=True), axis=0)))
