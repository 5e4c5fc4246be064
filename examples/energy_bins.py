"""Three energy bands with the same sources in each, whose spectrum is a power law."""

import numpy as np
from common import arguments, simulated, toy_sky

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, plots

given = arguments(__doc__)
bins = {}
for name, band, sigma in [("low", (1, 2), 0.3), ("mid", (2, 4), 0.2), ("high", (4, 20), 0.1)]:
    sky, bump = toy_sky()
    spectrum = nptf.PowerLawSpectrum(Uniform(1, 4), band, reference=(1, 20))
    model = nptf.Model(
        flat=nptf.Poissonian(np.ones(sky.shape), Uniform(0, 10)),
        sources=nptf.PointSources(bump, LogUniform(1e-4, 1), [5, 0], [25], spectrum=spectrum),
    )
    bins[name] = nptf.Likelihood(sky, model, nptf.psf.gaussian(sigma, pixel_size=0.5))

truth = {
    "low.flat.norm": 3,
    "mid.flat.norm": 2,
    "high.flat.norm": 1,
    "sources.norm": 0.01,
    "sources.spectral_index": 2.2,
}
joint = simulated(nptf.JointLikelihood(bins, shared=["sources"], same_sources=True), truth)
posterior = nptf.sample(joint, **given.scan)
print(truth, posterior.summary().head(joint.ndim), sep="\n")
plots.spectra(posterior).figure.savefig(given.out / "spectra.png")
