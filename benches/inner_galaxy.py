"""`nptf-rs run examples/inner_galaxy.toml` against its reference, and the sampler's overhead."""

import argparse
import contextlib
import io
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs.cli import main as cli
from nptf_rs.inference import methods
from nptf_rs.inference.chains import Chains
from nptf_rs.inference.surface import GradientSurface

EXAMPLE = workloads.ROOT / "examples" / "inner_galaxy.toml"
DATA = workloads.SHARED / "fermi_573_weeks"


def with_all_harmonics(text: str) -> str:
    """The 80 up to l = 8, which make 110 parameters."""
    text = text.replace("[[1, 0], [1, 1], [2, 0], [2, 1], [2, 2]]", "8")
    return text.replace("{ uniform = [-0.05, 0.05] }", "{ normal = [0, 0.02] }")


class Stopwatch:
    """Times the scan. After each round of the chains it times bare gradients at their positions on
    every thread, so that both see the machine in one state."""

    def __init__(self, likelihood: nptf.Likelihood) -> None:
        self.surface = GradientSurface(likelihood)
        self.scan_seconds = 0.0
        self.gradient_seconds: list[float] = []

    def time_gradients(self, points: np.ndarray) -> None:
        def bare(point: np.ndarray) -> None:
            for _ in range(20):
                self.surface.fit.value_and_gradient(point, 1)

        start = time.perf_counter()
        with ThreadPoolExecutor(self.surface.threads) as pool:
            list(pool.map(bare, points))
        seconds = time.perf_counter() - start
        self.gradient_seconds.append(seconds / (20 * len(points)))
        self.scan_seconds -= seconds

    def run(self, arguments: list[str]) -> None:
        scan, advance = methods.run, Chains.advance

        def timed_scan(*given: object) -> methods.Outcome:
            start = time.perf_counter()
            outcome = scan(*given)
            self.scan_seconds += time.perf_counter() - start
            return outcome

        def timed_advance(chains: Chains, draws: int) -> np.ndarray:
            rows = advance(chains, draws)
            self.time_gradients(np.ascontiguousarray(rows[:, -1, : self.surface.likelihood.ndim]))
            return rows

        with (
            mock.patch.object(methods, "run", timed_scan),
            mock.patch.object(Chains, "advance", timed_advance),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            cli.main(arguments)


def against_reference(posterior: nptf.Posterior) -> str:
    reference = workloads.reference("inner_galaxy")
    shift = max(
        abs(posterior.samples[name].median() - median) / ((high - low) / 2)
        for name, (low, median, high) in reference["quantiles_16_50_84"].items()
    )
    offset = posterior.log_evidence - reference["log_evidence"]
    return f"ln Z off by {offset:+.3f}, medians within {shift:.3f} σ"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", default=["1", "2", "3"], metavar="SEED")
    parser.add_argument("--all-harmonics", action="store_true", help="with 110 parameters")
    given, text = parser.parse_args(), EXAMPLE.read_text()
    for seed in given.seeds:
        with tempfile.TemporaryDirectory() as folder:
            fit, out = Path(folder, "fit.toml"), Path(folder, "run")
            fit.write_text(with_all_harmonics(text) if given.all_harmonics else text)
            watch = Stopwatch(nptf.load_fit(fit, DATA))
            watch.run(["run", str(fit), f"--data-dir={DATA}", f"--out={out}", f"--seed={seed}"])
            posterior = nptf.load(out)
        table = posterior.convergence
        overhead = 1 - posterior.calls * np.mean(watch.gradient_seconds) / watch.scan_seconds
        print(
            f"seed {seed}: {posterior}, trusted: {posterior.is_trusted}, "
            f"R-hat {table['r_hat'].max():.3f}, {table['tail_samples'].min():.0f} tail samples, "
            f"{posterior.divergences} of {len(posterior.run.weights)} diverged, "
            f"{posterior.calls:,} calls, {watch.scan_seconds:.0f} s, overhead {overhead:.0%}",
            "" if given.all_harmonics else against_reference(posterior),
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
