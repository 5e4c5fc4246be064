"""The whole sky at nside 512, with five smooth templates and two populations.

It prints this process's peak memory in GB, then a call's time over that of 16 calls on a sky a
sixteenth the size with like counts, and the two times. With --free, two smooth templates are a
mixture, and one population is a halo whose slope floats.
"""

import resource
import sys

import numpy as np

import nptf_rs as nptf
from timing import ratio, timer


def build(nside: int) -> tuple[nptf.Likelihood, list[np.ndarray]]:
    """The caller's own maps are returned too, so that they stay in memory as a user's would."""
    rng, pixels = np.random.default_rng(0), 12 * nside**2
    maps = [rng.gamma(2, 0.5, pixels) for _ in range(7)]
    maps += [rng.poisson(sum(maps[:5])).astype(float), rng.uniform(5e10, 9e10, pixels)]
    smooth = {f"smooth_{i}": nptf.Poissonian(maps[i]) for i in range(5)}
    sources = {
        f"sources_{i}": nptf.PointSources(maps[5 + i], 1e-3, [3 + i, 0.5], [10]) for i in range(2)
    }
    if "--free" in sys.argv:
        del smooth["smooth_1"]
        smooth["smooth_0"] = nptf.Poissonian(nptf.shapes.Mixture({"a": maps[0], "b": maps[1]}), 2)
        halo = nptf.shapes.NFWSquared(gamma=nptf.Uniform(0.5, 1.5))
        sources["sources_0"] = nptf.PointSources(halo, nptf.ExpectedCounts(pixels), [3, 0.5], [10])
    psf = nptf.psf.gaussian(np.degrees(0.4 / nside), nside=nside)
    return nptf.Likelihood(
        nptf.Sky(*maps[7:]), nptf.Model(smooth | sources), psf, smooth_shapes=False, threads=1
    ), maps


if __name__ == "__main__":
    large, held = build(512)
    theta = large.prior_transform(np.full(large.ndim, 0.5))
    large(theta)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    small, _ = build(128)
    print(
        peak,
        *ratio(
            timer(lambda: large(theta), 3), timer(lambda: [small(theta) for _ in range(16)], 3), 9
        ),
    )
