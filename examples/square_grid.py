"""A simulated image on a square grid."""

from common import arguments, simulated, toy_sky

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, plots

given = arguments(__doc__)
sky, bump = toy_sky()
psf = nptf.psf.king(0.15, 3, pixel_size=0.5)
model = nptf.Model(
    glow=nptf.Poissonian(nptf.templates.smooth(bump + 0.2, psf), Uniform(0, 20)),
    sources=nptf.PointSources(bump, LogUniform(1e-4, 1), [Uniform(2.05, 8), 0], [Uniform(2, 40)]),
)
truth = {"glow.norm": 5, "sources.norm": 0.02, "sources.index_1": 3.5, "sources.break_1": 20}
posterior = nptf.sample(simulated(nptf.Likelihood(sky, model, psf), truth), **given.scan)
print(truth, posterior.summary().head(4), sep="\n")
plots.sky_maps(posterior).savefig(given.out / "square_grid.png")
