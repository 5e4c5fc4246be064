"""How far exposure groups are from each pixel's own exposure, where it varies tenfold."""

import numpy as np
from common import arguments, simulated, toy_sky

import nptf_rs as nptf

arguments(__doc__)
sky, bump = toy_sky(exposure=np.geomspace(1e10, 1e11, 1600))
model = nptf.Model(sources=nptf.PointSources(bump + 0.2, 0.05, [3.5, 0], [20]))
exact = simulated(nptf.Likelihood(sky, model), {})
for groups in (1, 5, 25, 1600):
    grouped = nptf.Likelihood(exact.sky, model, exposure_groups=groups)
    print(f"{groups:4} groups: ln L is off by {grouped([]) - exact([]):.4f}")
