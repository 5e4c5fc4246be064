"""The whole sky at nside 512, with five smooth templates and two populations.

It prints this process's peak memory in GB, then a call's time over that of 16 calls on a sky a
sixteenth the size with like counts, and the two times.
"""

import resource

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
    psf = nptf.psf.gaussian(np.degrees(0.4 / nside), nside=nside)
    return nptf.Likelihood(nptf.Sky(*maps[7:]), nptf.Model(smooth | sources), psf, threads=1), maps


if __name__ == "__main__":
    large, held = build(512)
    large([])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    small, _ = build(128)
    print(
        peak,
        *ratio(timer(lambda: large([]), 3), timer(lambda: [small([]) for _ in range(16)], 3), 9),
    )
