"""Corrected errors, a test of the background, the count histogram and an injection test."""

import numpy as np
from common import arguments, simulated, toy_sky

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, checks, plots

given = arguments(__doc__)
sky, bump = toy_sky()
model = nptf.Model(
    flat=nptf.Poissonian(np.ones(sky.shape), Uniform(0, 10)),
    glow=nptf.Poissonian(bump, Uniform(0, 10)),
    sources=nptf.PointSources(bump, LogUniform(1e-4, 1), [3.5, 0], [15]),
)
truth = {"flat.norm": 3, "glow.norm": 1, "sources.norm": 0.02}
likelihood = nptf.Likelihood(sky, model, nptf.psf.gaussian(0.4, pixel_size=0.5))
posterior = nptf.sample(simulated(likelihood, truth), **given.scan)

print(posterior.uncorrected.summary().head(3), posterior.summary().head(3), sep="\n")
print(posterior.background.verdict)

plots.count_histogram(checks.count_histogram(posterior)).figure.savefig(given.out / "histogram.png")
print(
    "The least likely pixel has a tail probability of",
    np.nanmin(checks.tail_probabilities(posterior)),
)
signal = nptf.Model(glow=nptf.Poissonian(bump, nptf.ExpectedCounts(1000)))
print(checks.injection_test(posterior, signal, **given.scan).summary())
