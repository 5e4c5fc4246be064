"""The exact fit against its references, and one large Bayes factor by two routes."""

import argparse
import time

import numpy as np

import exact_cases as cases
import nptf_rs as nptf
from exact_calibration import counts, on_image
from nptf_rs import PointSources, Poissonian, Uniform
from nptf_rs.exact.blend import Member
from nptf_rs.exact.factors import Factor, by_way_of_smooth_light, exact_factor
from nptf_rs.inference.monitor import Monitor
from nptf_rs.inference.ranks import Ranks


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


def two_routes(seed: int, patch_counts: float = 600) -> tuple[Factor, Factor]:
    """For sources in a patch, among others: straight, and by way of a model of smooth light."""
    flat = np.ones((28, 28))
    patch = np.exp(-np.sum((np.indices(flat.shape) - 13.5) ** 2, axis=0) / 18)
    parts = {
        "smooth": Poissonian(flat, Uniform(1, 3)),
        "even": PointSources(flat, counts(100, 700), [5, 0], [15]),
    }
    richer = on_image(28, 0.8, 2, **parts, patch=PointSources(patch, counts(0, 1500), [5, 0], [15]))
    truth = {"smooth.norm": 2, "even.counts": 400, "patch.counts": patch_counts}
    richer = richer.with_counts(nptf.simulate(richer, truth, seed=0)).with_threads(None)
    fits = [richer.with_model(nptf.Model(parts)), richer]
    bare = {"correct": False, "background_test": False, "seed": seed, "progress": False}
    members = [Member.of(fit, nptf.sample(fit, **bare).theta) for fit in fits]
    ranks = Ranks(fits, mpi=False)
    straight = exact_factor(ranks, Monitor(), members, seed)
    return straight, by_way_of_smooth_light(ranks, Monitor(), members, seed + 1000, 0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*cases.SMALL, "routes", *cases.FERMI])
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    for name in given.cases:
        if name == "routes":
            print(*two_routes(given.seed), sep="\n")
        else:
            against_reference(name, given.seed)


if __name__ == "__main__":
    main()
