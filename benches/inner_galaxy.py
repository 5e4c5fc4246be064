"""`nptf-rs run examples/inner_galaxy.toml` against its reference, and the sampler's overhead."""

import argparse
import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs import _core
from nptf_rs.cli import main as command_line
from nptf_rs.inference import methods
from nptf_rs.inference.surface import GradientSurface

EXAMPLE = workloads.ROOT / "examples" / "inner_galaxy.toml"
DATA = workloads.SHARED / "fermi_573_weeks"


def with_all_harmonics(text: str) -> str:
    """The 80 up to l = 8, which make 110 parameters."""
    text = text.replace("[[1, 0], [1, 1], [2, 0], [2, 1], [2, 2]]", "8")
    return text.replace("{ uniform = [-0.05, 0.05] }", "{ normal = [0, 0.02] }")


class Stopwatch:
    """Splits a scan's time into the likelihood's and the rest, idle threads included."""

    def __init__(self) -> None:
        self.seconds: dict[str, list[float]] = {"scan": [], "chains": [], "batches": []}

    def timed(self, kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*given: Any) -> Any:
            start = time.perf_counter()
            result = function(*given)
            self.seconds[kind].append(time.perf_counter() - start)
            return result

        return call

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        make = _core.Chain
        with (
            mock.patch.object(methods, "run", self.timed("scan", methods.run)),
            mock.patch.object(
                _core, "Chain", lambda *given: Timed(self.timed("chains", make(*given).advance))
            ),
            mock.patch.multiple(
                GradientSurface,
                __call__=self.timed("batches", GradientSurface.__call__),
                value_and_gradient=self.timed("batches", GradientSurface.value_and_gradient),
            ),
        ):
            yield

    def overhead(self, posterior: nptf.Posterior) -> float:
        scan, chains, batches = map(sum, self.seconds.values())
        steps = posterior.calls * seconds_for_a_step(len(posterior.best_theta))
        return 1 - ((chains - steps) / min(workloads.inner_galaxy().threads, 4) + batches) / scan


class Timed(NamedTuple):
    advance: Callable[..., Any]


def seconds_for_a_step(parameters: int) -> float:
    """At most what the sampler spends beside each gradient: all of a call on a trivial fit."""
    pixels = np.eye(parameters)
    parts = {f"c{i}": nptf.Poissonian(row, nptf.Uniform(0, 9)) for i, row in enumerate(pixels)}
    sky, watch = nptf.Sky(np.full(parameters, 4), 1, pixel_area=1), Stopwatch()
    with watch.watching():
        likelihood = nptf.Likelihood(sky, nptf.Model(parts), threads=1)
        calls = nptf.sample(likelihood, seed=1, progress=False).calls
    return sum(watch.seconds["scan"]) / calls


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
    given, text = parser.parse_args(), EXAMPLE.read_text(encoding="utf-8")
    for seed in given.seeds:
        with tempfile.TemporaryDirectory() as folder:
            fit, out = Path(folder, "fit.toml"), Path(folder, "run")
            fit.write_text(
                with_all_harmonics(text) if given.all_harmonics else text, encoding="utf-8"
            )
            with (watch := Stopwatch()).watching(), contextlib.redirect_stdout(io.StringIO()):
                command_line(
                    ["run", str(fit), f"--data-dir={DATA}", f"--out={out}", f"--seed={seed}"]
                )
            posterior = nptf.load(out)
        table = posterior.convergence
        seconds, overhead = sum(watch.seconds["scan"]), watch.overhead(posterior)
        print(
            f"seed {seed}: {posterior}, trusted: {posterior.is_trusted}, "
            f"R-hat {table['r_hat'].max():.3f}, {table['tail_samples'].min():.0f} tail samples, "
            f"{posterior.divergences} of {len(posterior.run.weights)} diverged, "
            f"{posterior.calls:,} calls, {seconds:.0f} s, overhead {overhead:.0%}",
            "" if given.all_harmonics else against_reference(posterior),
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
