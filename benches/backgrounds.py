"""The checks on skies like the inner Galaxy's: how often a wrong diffuse model is flagged, and
whether the p-value for sources is uniform without them."""

import argparse
import warnings

import numpy as np
from scipy import stats

import nptf_rs as nptf
import skies
import workloads
from nptf_rs import ExpectedCounts, Model, PointSources, Poissonian, Uniform, templates

# About those of the best fit to the data.
COUNTS = {"gas": 71_500, "compton": 37_500, "isotropic": 2_300, "bubbles": 8_600, "glow": 13_000}


def smooth_fit(diffuse: str) -> nptf.Likelihood:
    whole, folder = workloads.inner_galaxy(), workloads.SHARED / "fermi_573_weeks"
    files = {name: name for name in ("isotropic", "bubbles")}
    files |= {name: f"{name}_{diffuse}" for name in ("gas", "compton")}
    maps = {name: np.load(folder / f"{file}.npy") for name, file in files.items()}
    maps["glow"] = templates.nfw_squared(128, gamma=1.2) * whole.sky.exposure
    return whole.with_model(
        Model(
            {
                name: Poissonian(values, ExpectedCounts(Uniform(0, 1.5e5)))
                for name, values in maps.items()
            }
        )
    )


def flagged(skies_by_model: dict[str, int], with_sources: bool) -> None:
    truth, right = {f"{name}.counts": value for name, value in COUNTS.items()}, smooth_fit("O")
    for diffuse, count in skies_by_model.items():
        maps = (nptf.simulate(right, truth, seed=seed, only_fitted=True) for seed in range(count))
        fit = smooth_fit(diffuse)
        if with_sources:
            halo = templates.nfw_squared(128, gamma=1.2)
            sources = PointSources(halo, ExpectedCounts(Uniform(0, 3e4)), [5, 0], [Uniform(3, 30)])
            fit = fit.with_model(Model(fit.model, sources=sources))
        options = {"live_points": 30, "effective_samples": 300, "progress": False}
        chances = [
            nptf.sample(
                fit.with_counts(counts), seed=seed, correct=False, **options
            ).background.p_value
            for seed, counts in enumerate(maps)
        ]
        words = "with sources" if with_sources else "smooth"
        print(
            f"| Model {diffuse}, {words} | {np.sum(np.array(chances) <= 0.05)} of {count} |",
            flush=True,
        )


def _small_sky(has_field: bool, seed: int) -> float:
    """The test needs only a rough posterior."""
    empty, rng = skies.with_gas(has_field), np.random.default_rng([seed, 2])
    counts = nptf.simulate(empty, empty.prior_transform(rng.random(empty.ndim)), seed=rng)
    light = {"sampler": "nuts", "sampler_options": {"chains": 2, "tune": 20, "max_calls": 1}}
    posterior = nptf.sample(
        empty.with_counts(counts), seed=seed, correct=False, progress=False, **light
    )
    return posterior.background.p_value


def level(has_field: bool, count: int) -> None:
    chances = np.array(skies.in_processes(_small_sky, [has_field] * count, range(count)))
    print(
        f"| small skies, {'with' if has_field else 'without'} a field | "
        f"{np.sum(chances <= 0.05)} of {count} | "
        f"by fifths: {np.histogram(chances - 1e-9, 5, (0, 1))[0].tolist()} |",
        flush=True,
    )


def uniformity(count: int) -> None:
    richer = skies.empty_fit("σ / pixel = 0.8")
    simpler, chances = richer.with_model(richer.model.without("sources")), []
    for seed in range(count):
        counts = nptf.simulate(simpler, [3], seed=[seed, 1])
        pair = (each.with_counts(counts) for each in (simpler, richer))
        chances.append(nptf.checks.significance(*pair, skies=19, seed=seed, progress=False).p_value)
    fifths = np.bincount(np.ceil(np.round(5 * np.array(chances), 6)).astype(int) - 1, minlength=5)
    print(f"p-values by fifths: {fifths.tolist()}, χ² p = {stats.chisquare(fifths).pvalue:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["smooth", "sources", "small", "field", "uniformity"])
    parser.add_argument("--small-skies", type=int, default=1000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    parts = {
        "smooth": lambda: flagged({"O": 300, "A": 20, "F": 20}, with_sources=False),
        "sources": lambda: flagged({"O": 30, "A": 10, "F": 10}, with_sources=True),
        "small": lambda: level(False, given.small_skies),
        "field": lambda: level(True, given.small_skies),
        "uniformity": lambda: uniformity(100),
    }
    for name, part in parts.items():
        if given.only in (None, name):
            part()


if __name__ == "__main__":
    main()
