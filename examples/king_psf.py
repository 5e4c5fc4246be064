"""The north Galactic pole under Fermi's double King PSF at 2 GeV, and under a Gaussian."""

import numpy as np
from common import arguments, fermi_maps

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, masks

given = arguments(__doc__, needs="fermi")
maps = fermi_maps(given.data_dir)
sky = nptf.Sky(maps["counts"], maps["exposure"], masks.outside_ring(128, outer=5, lat=90))
model = nptf.Model(
    iso=nptf.Poissonian(maps["iso"], Uniform(0, 3)),
    sources=nptf.PointSources(
        np.ones(sky.shape), LogUniform(1e-6, 10), [Uniform(2.05, 30), Uniform(-2, 1.95)], [172.52]
    ),
)
scale = np.degrees(0.00456544)
king = nptf.psf.double_king(
    0.748988, [0.428654 * scale, 0.715963 * scale], [7.823632, 3.618837], max_radius=5, nside=128
)
for psf in (king, nptf.psf.gaussian(0.1812, nside=128)):
    # So few sources make the fit exact by itself, and its scan has the ln Z.
    posterior = nptf.sample(nptf.Likelihood(sky, model, psf), **given.scan)
    print(psf, posterior, posterior.uncorrected)
