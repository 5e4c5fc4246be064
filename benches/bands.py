"""The tables of docs/bands.md: what the same sources gain, cost and cover."""

import argparse
import dataclasses
import functools
import itertools
import warnings
from pathlib import Path

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs import LogUniform, Model, PointSources, Poissonian, Shared, Uniform
from timing import ratio, show_time, timer

MEANS, SHARES = (5, 2.5, 1.2, 0.5), (0.3, 0.3, 0.25, 0.15)
EDGES = (2, 3.2, 5.5, 10, 20)
# King PSFs by their σ, and the number of spectra.
CASES = [("none", None, 1), ("King", (0.44, 0.21, 0.07), 1), ("King", (0.2, 0.15, 0.115), 2)]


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
                psf = whole.psf if psfs == "one" else _king(0.19 * 0.7**place, nside=128)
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
                part, template=likelihood.assembly.placed["", name].whole_shape(values)
            )
            for name, part in likelihood.model.items()
        }
    )


def _king(sigma: float, **pixels: float) -> nptf.PSF:
    return nptf.psf.king(sigma, 2.5, max_radius=5, **pixels)


def on_a_grid(sigmas: tuple[float, ...] | None, spectra: int = 1) -> nptf.JointLikelihood:
    """Three bands of 30 × 30 pixels of 0.5°, with a rim of 3 more that is masked."""
    flat, mask, bins = np.ones((36, 36)), np.ones((36, 36), dtype=bool), {}
    mask[3:-3, 3:-3] = False
    sky = nptf.Sky(0 * flat, 1e10, mask, pixel_area=np.radians(0.5) ** 2)
    for place, band in enumerate(itertools.pairwise((1, 2, 4, 20))):
        spectrum = functools.partial(nptf.PowerLawSpectrum, band=band, reference=(1, 20))
        parts = {
            "smooth": Poissonian(flat, Uniform(1, 4), spectrum=spectrum(2.4)),
            "sources": PointSources(
                flat,
                LogUniform(1e-3, 1e-2),
                [5, 0],
                [Uniform(8, 25)],
                spectrum=spectrum(Uniform(1.6, 2.8)),
            ),
        }
        if spectra == 2:
            parts["others"] = PointSources(flat, 1e-3, [5, 0], [12], spectrum=spectrum(2.7))
        psf = sigmas and _king(sigmas[place], pixel_size=0.5)
        bins[str(place)] = nptf.Likelihood(sky, Model(parts), psf)
    return nptf.JointLikelihood(bins, "all", same_sources=True, threads=1)


def coverage(skies: int, out: Path) -> None:
    """Of skies drawn from the prior. The bias is in units of each sky's own error."""
    print(
        "| PSFs | spectra | Σf², highest / lowest | parameter | bias | 68% | 95% |\n"
        + "| --- " * 7
        + "|"
    )
    for place, (words, sigmas, spectra) in enumerate(CASES):
        joint = on_a_grid(sigmas, spectra)
        moments = [band.psf.moment(2) for band in joint.bins.values()]
        result = nptf.checks.ensemble(
            joint, skies=skies if sigmas else 3 * skies, out=out / str(place), correct=bool(sigmas)
        )
        for row in result.summary().head(joint.ndim).iter_rows(named=True):
            cells = [
                " → ".join(
                    f"{scale * row[k]:{form}}" for k in (key, f"corrected_{key}") if k in row
                )
                for key, scale, form in (
                    ("pull", 1, "+.2f"),
                    ("coverage_68", 100, ".0f"),
                    ("coverage_95", 100, ".0f"),
                )
            ]
            contrast = f"{max(moments) / min(moments):.3g}"
            print(
                f"| {words} | {spectra} | {contrast} | `{row['name']}` |",
                " | ".join(cells),
                "|",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["gains", "costs", "coverage"])
    parser.add_argument("--skies", type=int, default=80)
    parser.add_argument("--out", type=Path, default=Path("runs/bands"))
    given = parser.parse_args()
    parts = {"gains": gains, "costs": costs, "coverage": lambda: coverage(given.skies, given.out)}
    warnings.simplefilter("ignore", nptf.FitWarning)
    for name, part in parts.items():
        if given.only in (None, name):
            part()


if __name__ == "__main__":
    main()
