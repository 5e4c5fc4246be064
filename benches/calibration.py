"""How often credible intervals hold the truth, over small skies drawn from the prior."""

import argparse
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, masks


@functools.cache
def empty_fit(with_psf: bool) -> nptf.Likelihood:
    """A disc of 5° at nside 128. Sources just outside it shine in too."""
    model = nptf.Model(
        smooth=nptf.Poissonian(np.ones(196608), Uniform(1, 5)),
        sources=nptf.PointSources(
            ~masks.outside_ring(128, outer=7),
            LogUniform(2e-3, 5e-2),
            [Uniform(2.5, 6), 0],
            [Uniform(5, 25)],
        ),
    )
    sky = nptf.Sky(np.zeros(196608), 6.6e10, masks.outside_ring(128, outer=5))
    return nptf.Likelihood(
        sky, model, nptf.psf.gaussian(0.1812, nside=128) if with_psf else None, threads=1
    )


def truth_quantiles(with_psf: bool, seed: int) -> np.ndarray:
    """Where in each marginal posterior the truth lies."""
    warnings.filterwarnings("ignore", ".*mask it for a faster fit")
    likelihood = empty_fit(with_psf)
    truth = likelihood.prior_transform(np.random.default_rng([seed, 100]).random(likelihood.ndim))
    simulated = likelihood.with_counts(nptf.simulate(likelihood, truth, seed=[seed, 101]))
    posterior = nptf.sample(
        simulated, seed=seed, live_points=40, effective_samples=1000, progress=False
    )
    return np.mean(posterior.theta < truth, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=200)
    skies = parser.parse_args().skies
    names = empty_fit(False).parameter_names
    print("| PSF | interval |", " | ".join(f"`{name}`" for name in names), "| binomial error |")
    print("| --- " * (len(names) + 3) + "|")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for with_psf in (False, True):
            quantiles = np.array(list(pool.map(truth_quantiles, [with_psf] * skies, range(skies))))
            for level in (0.68, 0.95):
                covered = " | ".join(
                    f"{share:.1%}" for share in np.mean(np.abs(quantiles - 0.5) < level / 2, axis=0)
                )
                error = np.sqrt(level * (1 - level) / skies)
                print(
                    f"| {'Fermi' if with_psf else 'none'} | {level:.0%} "
                    f"| {covered} | {error:.1%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
