"""One excess with a flat prior on the fraction of its flux that is in sources."""

import numpy as np
from common import arguments, simulated, toy_sky

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform

given = arguments(__doc__)
sky, bump = toy_sky()
excess = nptf.SharedFlux("excess", total=LogUniform(1e-8, 1e-6), source_fraction=Uniform(0, 1))
model = nptf.Model(
    flat=nptf.Poissonian(np.ones(sky.shape), nptf.ExpectedCounts(Uniform(0, 10_000))),
    glow=nptf.Poissonian(bump, excess),
    sources=nptf.PointSources(bump, excess, [3.5, 0], [Uniform(2, 40)]),
)
truth = {
    "flat.counts": 4000,
    "excess.flux": 3e-7,
    "excess.source_fraction": 0.6,
    "sources.break_1": 15,
}
posterior = nptf.sample(simulated(nptf.Likelihood(sky, model), truth), **given.scan)
print(truth, posterior.summary().head(4), sep="\n")
