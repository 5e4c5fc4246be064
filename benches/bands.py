"""The tables of docs/bands.md: what the same sources gain and cost."""

import argparse
import dataclasses
import functools
import itertools
import warnings

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs import Model, PointSources, Poissonian, Shared, Uniform
from timing import ratio, show_time, timer

MEANS, SHARES = (5, 2.5, 1.2, 0.5), (0.3, 0.3, 0.25, 0.15)
EDGES = (2, 3.2, 5.5, 10, 20)


def gains() -> None:
    """The mean gain in ln L of the true model over smooth emission with the same means."""
    size = 700_000
    flat, sky = np.ones(size), nptf.Sky(np.zeros(size), 1, pixel_area=1e-5)

    def likelihood(mean: float, share: float) -> nptf.Likelihood:
        sources = PointSources(flat, 0.01, [6, 0], [6], spectrum=share)
        return nptf.Likelihood(sky, Model(smooth=Poissonian(flat, mean), sources=sources))

    def smooth(fit: nptf.Likelihood) -> float:
        return fit.with_model(Model(smooth=Poissonian(fit.expected_counts(()))))(())

    bins = {str(i): likelihood(*band) for i, band in enumerate(zip(MEANS, SHARES, strict=True))}
    empty, rows = nptf.JointLikelihood(bins, same_sources=True), []
    for seed in range(5):
        maps = nptf.simulate(empty, seed=seed, only_fitted=True)
        exact, summed = (
            empty.with_counts(maps),
            likelihood(sum(MEANS), 1).with_counts(sum(maps.values())),
        )
        plain = sum(map(smooth, exact.bins.values()))
        product = sum(band(()) for band in exact.bins.values())
        rows.append([product - plain, summed(()) - smooth(summed), exact(()) - plain])
    print("| likelihood | gain for 7,000 pixels |\n| --- | --- |")
    names = ["the product over bands", "the bands summed into one map", "the same sources"]
    for name, column in zip(names, np.array(rows).T * 7000 / size, strict=True):
        print(f"| {name} | {column.mean():.1f} ± {column.std(ddof=1) / np.sqrt(len(rows)):.1f} |")


def costs() -> None:
    """The inner Galaxy's photons, dealt into four bands."""
    whole = workloads.inner_galaxy().with_threads(1)
    values = workloads.reference("inner_galaxy")["points"][0]["values"]
    shares, theta = np.divide(MEANS, sum(MEANS)), whole.to_theta(values)
    counts = np.random.default_rng(0).multinomial(whole.sky.counts.astype(int), shares).T
    print("| shapes | spectra | PSFs | times | value | with gradient |\n" + "| --- " * 6 + "|")
    fixed = whole.with_model(_with_fixed_shapes(whole, theta))
    for words, summed in (("fixed", fixed), ("free", whole)):
        for spectra, psfs in ((1, "one"), (2, "one"), (1, "four")):
            bins = {}
            for place, band in enumerate(itertools.pairwise(EDGES)):
                model = dict(summed.model)
                for name, part in model.items():
                    index = Shared(name if spectra == 2 else "index", Uniform(1, 3.5))
                    law = nptf.PowerLawSpectrum(index, band, (EDGES[0], EDGES[-1]))
                    spectrum = law if isinstance(part, PointSources) else shares[place]
                    model[name] = dataclasses.replace(part, spectrum=spectrum)
                sky = whole.sky
                # Exposure rises a little with energy, and not evenly.
                exposure = sky.exposure * (sky.exposure / sky.reference_exposure) ** (0.03 * place)
                psf = whole.psf if psfs == "one" else _king(0.19 * 0.7**place)
                own = nptf.Sky(counts[place], exposure, sky.mask)
                bins[str(place)] = nptf.Likelihood(own, Model(model), psf)
            joint = nptf.JointLikelihood(bins, "all", same_sources=True, threads=1)
            points = [
                [values.get(n, 2.2) for n in f.space.coordinates.physical_names]
                for f in (joint, summed)
            ]
            points = [
                f.to_theta(dict(zip(f.space.coordinates.physical_names, p, strict=True)))
                for f, p in zip((joint, summed), points, strict=True)
            ]
            value, gradient = (
                ratio(
                    *(
                        timer(functools.partial(getattr(f, method), p), 5)
                        for f, p in zip((joint, summed), points, strict=True)
                    )
                )
                for method in ("__call__", "value_and_gradient")
            )
            times = f"{show_time(value[1])} / {show_time(value[2])}"
            print(
                f"| {words} | {spectra} | {psfs} | {times} | {value[0]:.1f} | {gradient[0]:.1f} |",
                flush=True,
            )


def _with_fixed_shapes(likelihood: nptf.Likelihood, theta: np.ndarray) -> Model:
    values = likelihood.space.values(theta)
    return Model(
        {
            name: dataclasses.replace(
                part, template=likelihood.assembly.components["", name].whole_shape(values)
            )
            for name, part in likelihood.model.items()
        }
    )


def _king(sigma: float) -> nptf.PSF:
    return nptf.psf.king(sigma, 2.5, max_radius=5, nside=128)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["gains", "costs"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    for name, part in {"gains": gains, "costs": costs}.items():
        if given.only in (None, name):
            part()


if __name__ == "__main__":
    main()
