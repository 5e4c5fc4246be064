"""Isotropic sources far from the plane, with three breaks."""

from common import arguments, fermi_maps

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, masks, plots

given = arguments(__doc__, needs="fermi")
maps = fermi_maps(given.data_dir)
sky = nptf.Sky(maps["counts"], maps["exposure"], masks.band(128, 80 if given.quick else 50))
model = nptf.Model(
    dif=nptf.Poissonian(maps["dif"], Uniform(0, 30)),
    iso=nptf.Poissonian(maps["iso"], Uniform(0, 5)),
    sources=nptf.PointSources(
        nptf.templates.isotropic(128),
        norm=LogUniform(1e-6, 100),
        indices=[Uniform(2.05, 5), Uniform(1, 3.5), Uniform(1, 3.5), Uniform(-1.99, 1.99)],
        breaks=[Uniform(30, 80), Uniform(1, 30), Uniform(0.1, 1)],
    ),
)
likelihood = nptf.Likelihood(sky, model, nptf.psf.gaussian(0.1812, nside=128))
posterior = nptf.sample(likelihood, given.out / "high_latitude", **given.scan)
print(posterior.intensities().median())
print("Sources above 1e-9 / cm² / s:", posterior.sources_above(1e-9)["sources"].median())
plots.source_counts(posterior).figure.savefig(given.out / "high_latitude.pdf")
