"""A best fit, a profile likelihood, an upper limit and a test statistic."""

import numpy as np
from common import arguments, simulated, toy_sky

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform

arguments(__doc__)
sky, bump = toy_sky()
model = nptf.Model(
    flat=nptf.Poissonian(np.ones(sky.shape), Uniform(0, 10)),
    glow=nptf.Poissonian(bump, Uniform(0, 10)),
    sources=nptf.PointSources(bump, LogUniform(1e-4, 1), [3.5, 0], [Uniform(2, 40)]),
)
truth = {"flat.norm": 3, "glow.norm": 0, "sources.norm": 0.02, "sources.break_1": 15}
likelihood = simulated(nptf.Likelihood(sky, model), truth)

best = nptf.fit(likelihood)
print(best.summary())
print(nptf.profile(best, "sources.break_1", [10, 15, 20]))
print("95% upper limit on the glow:", nptf.upper_limit(best, "glow.norm"))
print(
    "TS for the sources:",
    nptf.test_statistic(likelihood.with_model(model.without("sources")), best),
)
