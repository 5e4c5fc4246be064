"""The exact fit against its references, and one large Bayes factor by two routes."""

import argparse
import time

import numpy as np

import exact_cases as cases
import nptf_rs as nptf
from exact_calibration import counts, on_image
from nptf_rs import PointSources, Poissonian, Uniform

_SHARE = 0.15


def against_reference(name: str, seed: int) -> None:
    case, is_small = (cases.SMALL | cases.FERMI)[name], name in cases.SMALL
    start = time.perf_counter()
    likelihood = cases.small_fit(name) if is_small else cases.fermi_fit(name)
    posterior = nptf.sample(likelihood, exact=True, seed=seed, progress=False)
    seconds, (median, width) = time.perf_counter() - start, cases.misses(posterior, case)
    print(f"{name}: {posterior}, trusted: {posterior.is_trusted}, in {seconds:.0f} s")
    print(f"  medians within {median:.2f} σ, widths within {width:.0%}")
    if is_small:
        print(f"  source_map within {cases.map_miss(posterior, case):.1%} of the spread")
    if expected := case["exact"].get("log_bayes_factor"):
        simpler = nptf.sample(cases.small_fit(name, True), exact=False, seed=seed, progress=False)
        value, error = nptf.compare(simpler, posterior, progress=False).row(1)[3:5]
        print(f"  ln B = {value:.2f} ± {error:.2f}, against {expected}")


def two_routes(seed: int, patch_counts: float = 500) -> dict[str, tuple[float, float]]:
    """ln B and its error for sources in a patch, among others: by `compare`, and by exact fits."""
    flat = np.ones((28, 28))
    patch = np.exp(-np.sum((np.indices(flat.shape) - 13.5) ** 2, axis=0) / 18)
    parts = {
        "smooth": Poissonian(flat, Uniform(1, 3)),
        "even": PointSources(flat, counts(100, 700), [5, 0], [15]),
    }

    def up_to(most: float) -> nptf.Model:
        return nptf.Model(parts, patch=PointSources(patch, counts(0, most), [5, 0], [15]))

    richer = on_image(28, 0.8, 2, **up_to(most := 1500.0))
    truth = {"smooth.norm": 2, "even.counts": 400, "patch.counts": patch_counts}
    richer = richer.with_counts(nptf.simulate(richer, truth, seed=0)).with_threads(None)
    bare = {"correct": False, "background_test": False, "seed": seed, "progress": False}
    runs = [nptf.sample(fit, **bare) for fit in (richer.with_model(nptf.Model(parts)), richer)]
    row = nptf.compare(*runs, seed=seed, progress=False).row(1, named=True)
    # Each fit gives the evidence of a narrower prior over its own, until the patch cannot matter.
    log_factor, variance, narrowing = 0.0, 0.0, 1.0
    while narrowing > 1.2 * _SHARE:
        fit = nptf.sample(richer.with_model(up_to(most)), exact=True, **bare)
        narrowing = fit.samples["patch.counts"].quantile(_SHARE) / most
        most, log_factor = most * narrowing, log_factor + np.log(narrowing / _SHARE)
        variance += (1 / _SHARE - 1) / fit.convergence["tail_samples"].min()
    return {
        "compare": (row["log_bayes_factor"], row["log_bayes_factor_error"]),
        "narrowing priors": (log_factor, np.sqrt(variance)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*cases.SMALL, "routes", *cases.FERMI])
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    for name in given.cases:
        if name == "routes":
            for route, (log_factor, error) in two_routes(given.seed).items():
                print(f"by {route}: ln B = {log_factor:.2f} ± {error:.2f}")
        else:
            against_reference(name, given.seed)


if __name__ == "__main__":
    main()
