"""Default scans of the Fermi workloads against the reference posteriors.

Also runs under mpiexec.
"""

import argparse
import time
import warnings

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs.inference.ranks import Ranks


def main() -> None:
    references = workloads.reference("posteriors")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(references), metavar="WORKLOAD")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sampler", default="dynesty")
    parser.add_argument("--live-points", type=int)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*mask it for a faster fit")
    for name in arguments.names:
        likelihood = workloads.likelihood(name)
        for seed in range(1, arguments.seeds + 1):
            start = time.perf_counter()
            posterior = nptf.sample(
                likelihood,
                seed=seed,
                sampler=arguments.sampler,
                live_points=arguments.live_points,
                progress=False,
                **workloads.BARE,
            )
            if Ranks().rank == 0:
                report(name, posterior, references.get(name), time.perf_counter() - start)


def report(name: str, posterior: nptf.Posterior, reference: dict | None, seconds: float) -> None:
    value, error = posterior.log_evidence, posterior.log_evidence_error
    own, own_error = posterior.sampler_log_evidence
    line = (
        f"{name}, seed {posterior.seed}: ln Z = {value:.3f} ± {error:.3f}, sampler "
        f"{own - value:+.2f} ± {own_error:.2f}, "
        f"k = {posterior.pareto_k or np.nan:.2f}, trusted: {posterior.is_trusted}, "
        f"{posterior.calls:,} calls, {seconds:.0f} s"
    )
    if reference is None:
        rows = (row for row in posterior.summary().iter_rows() if row[0].endswith(".intensity"))
        line += "".join(
            f"\n  {key} {median:.3g} ({low:.3g} to {high:.3g})"
            for key, low, median, high, _ in rows
        )
    else:
        low, median, high = np.transpose(reference["quantiles_16_50_84"])
        shift = np.max(np.abs(np.median(posterior.theta, axis=0) - median) / ((high - low) / 2))
        offset = value - reference["log_evidence"]
        sigmas = abs(offset) / np.hypot(error, reference["error"])
        line += f"\n  off by {offset:+.3f} ({sigmas:.1f} σ), medians within {shift:.3f} σ"
    print(line, flush=True)


if __name__ == "__main__":
    main()
