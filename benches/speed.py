"""The table of docs/performance.md."""

import argparse
import functools
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs import _core
from nptf_rs.compat.psf_correction import PSFCorrection
from nptf_rs.runtime.hardware import instruction_set
from timing import Timer, quietest, ratio, seconds, show_time, timer

HERE = Path(__file__).parent
CENTER, UNMASKED = "galactic_center", "galactic_center_unmasked"
NAMES = (CENTER, UNMASKED, "high_latitude", "north_pole", "poissonian")
HAS_AVX2 = "avx2" in _core.instruction_sets()

likelihood = functools.cache(workloads.likelihood)


def theta_of(name: str) -> np.ndarray:
    return np.array(workloads.WORKLOADS[name]["benchmark_theta"], dtype=float)


def call(name: str, threads: int = 1, *, exact: bool = False, gradient: bool = False) -> Timer:
    made = likelihood(name, exact_exposure=exact, threads=threads)
    return timer(functools.partial(made.value_and_gradient if gradient else made, theta_of(name)))


def floor(made: nptf.Likelihood) -> Timer:
    multiply_adds = np.sum((made.sky.counts * (made.sky.counts + 1) / 2)[~made.sky.mask])
    return lambda: multiply_adds / _core.peak_multiply_adds_per_second(instruction_set())


def prior_draws(name: str, count: int) -> np.ndarray:
    made = likelihood(name, threads=1)
    return made.prior_transform(np.random.default_rng(0).random((count, made.ndim)))


def row(measure: str, result: tuple[float, float, float]) -> None:
    value, top, bottom = result
    times = f"{show_time(top)} / {show_time(bottom)}"
    print(
        f"| {measure} | {times} | {value:,.{3 if value < 0.1 else 2 if value < 10 else 0}f} |",
        flush=True,
    )


class NPTFit:
    def __init__(self, python: str) -> None:
        script = [
            python,
            HERE / "nptfit_workloads.py",
            workloads.ROOT / "tests/reference/workloads.json",
            workloads.FERMI,
        ]
        self.process = subprocess.Popen(
            script,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            encoding="utf-8",
        )

    def time(self, name: str) -> float:
        print(name, file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline().split()
        if not answer:
            sys.exit("that interpreter cannot run NPTFit")
        if name != "psf" and not math.isclose(
            float(answer[1]), likelihood(name, threads=1)(theta_of(name)), rel_tol=1e-6
        ):
            sys.exit(f"NPTFit gives another ln L for {name}: {answer[1]}")
        return float(answer[0])

    def call(self, name: str) -> Timer:
        repeats = 1 if name in (CENTER, UNMASKED, "high_latitude") else 15
        return lambda: float(np.median([self.time(name) for _ in range(repeats)]))


def floors() -> None:
    """With AVX2, which every recent processor has."""
    with mock.patch.dict(os.environ, NPTF_RS_INSTRUCTIONS="avx2") if HAS_AVX2 else nullcontext():
        fits = {
            name: (workloads.likelihood(name, threads=1), theta_of(name))
            for name in (CENTER, UNMASKED)
        }
        inner = workloads.inner_galaxy.__wrapped__().with_threads(1)
        point = inner.to_theta(workloads.reference("inner_galaxy")["points"][0]["values"])
        sources = nptf.PointSources([1.0], 1e-3, [2.5, 0], [15])
        sky = nptf.Sky([100_000], 1, pixel_area=1e-4)
        model = nptf.Model(smooth=nptf.Poissonian([50.0]), sources=sources)
        pixel = nptf.Likelihood(
            sky, model, nptf.PSF(inner.psf.fractions, inner.psf.weights), threads=1
        )
        cases = [(f"`{name}`", made, made, theta) for name, (made, theta) in fits.items()]
        cases += [
            ("`inner_galaxy`, value", inner, inner, point),
            ("`inner_galaxy`, with gradient", inner, inner.value_and_gradient, point),
            ("one pixel of 100,000 counts", pixel, pixel, ()),
        ]
        for words, made, function, theta in cases:
            row(
                f"{words} / floor",
                quietest(timer(functools.partial(function, theta), 7), floor(made)),
            )


def calls(peer: NPTFit | None) -> None:
    for name in NAMES:
        if peer:
            row(f"NPTFit / `{name}`", ratio(peer.call(name), call(name), 9))
    one, draws = likelihood(CENTER, threads=1), prior_draws(CENTER, 200)
    mean = ratio(lambda: seconds(lambda: list(map(one, draws))) / len(draws), call(CENTER), 5)
    row(f"`{CENTER}`: mean over the prior / `benchmark_theta`", mean)
    row("exact exposure / one group", ratio(call(CENTER, exact=True), call(CENTER)))
    for exact, words in ((False, "one group"), (True, "exact exposure")):
        pair = call(CENTER, exact=exact, gradient=True), call(CENTER, exact=exact)
        row(f"value with gradient / value, {words}", ratio(*pair))


def free_shapes() -> None:
    made = workloads.inner_galaxy().with_threads(1)
    theta, rng = (
        made.to_theta(workloads.reference("inner_galaxy")["points"][0]["values"]),
        np.random.default_rng(0),
    )
    new_sky = timer(
        lambda: made.with_counts(nptf.simulate(made, theta, seed=rng, only_fitted=True)), 3
    )
    row(
        "`inner_galaxy`: `simulate` and `with_counts` / a call",
        ratio(new_sky, timer(lambda: made(theta))),
    )
    center = likelihood(CENTER, exact_exposure=True, threads=1)
    model = dict(center.model)
    for name in (name for name, part in model.items() if isinstance(part, nptf.PointSources)):
        law = nptf.laws.LogNormal(nptf.Uniform(1, 30), nptf.Uniform(0.05, 1))
        model[name] = nptf.PointSources(model[name].template, nptf.ExpectedCounts(3000), law=law)
    other = center.with_model(nptf.Model(model))
    middle = other.prior_transform(np.full(other.ndim, 0.4))
    result = ratio(timer(functools.partial(other, middle)), call(CENTER, exact=True))
    row(f"`{CENTER}`: log-normal laws / broken power laws", result)


def threads() -> None:
    draws = prior_draws(CENTER, 500)
    one, two = (timer(functools.partial(likelihood(CENTER, threads=n), draws), 1) for n in (1, 2))
    row("one thread / two: a batch", ratio(one, two))
    for name in NAMES:
        row(f"one thread / two: one `{name}` call", ratio(call(name), call(name, 2), 51))


def scans(peer: NPTFit | None) -> None:
    own = likelihood(CENTER)
    # The correction needs the PSF's profile, of which the workload has only the table.
    beam = nptf.psf.gaussian(0.1812, nside=128)
    with_profile = nptf.Likelihood(own.sky, own.model, beam, exposure_groups=1, smooth_shapes=False)
    for seed in (1, 2, 3):
        if peer:
            scan = timer(
                functools.partial(nptf.sample, own, seed=seed, progress=False, **workloads.BARE), 1
            )
            theirs = lambda: float(np.mean([peer.time(CENTER) for _ in range(20)]))  # noqa: E731
            row(f"the default scan, seed {seed} / an NPTFit call", ratio(scan, theirs, 1))
    for seed in (1, 2, 3):
        start = time.perf_counter()
        posterior = nptf.sample(with_profile, seed=seed, progress=False, **workloads.BARE)
        scan_time = time.perf_counter() - start
        added = seconds(functools.partial(nptf.correct, posterior))
        row(f"`correct` / its scan, seed {seed}", (added / scan_time, added, scan_time))


def tables(peer: NPTFit | None) -> None:
    def table() -> float:
        with tempfile.TemporaryDirectory() as folder:
            return seconds(lambda: PSFCorrection(folder, psf_sigma_deg=0.1812))

    if peer:
        theirs = functools.cache(lambda: peer.time("psf"))
        row("NPTFit's PSF table / `PSFCorrection`", ratio(theirs, table, 1))
        ours = timer(lambda: nptf.psf.gaussian(0.1812, nside=128), 1)
        row("NPTFit's PSF table / `psf.gaussian`", ratio(theirs, ours, 1))


def whole_sky() -> None:
    for flags, shapes in (([], "fixed"), (["--free"], "free")):
        command = [sys.executable, HERE / "whole_sky.py", *flags]
        output = subprocess.run(command, check=True, capture_output=True, encoding="utf-8")
        peak, *result = map(float, output.stdout.split())
        row(f"nside 512 / 16 calls at nside 128, {shapes} shapes", tuple(result))
        print(f"| peak memory at nside 512, {shapes} shapes | | {1000 * peak:,.0f} MB |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nptfit", metavar="PYTHON", help="an interpreter that has NPTFit 0.2")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=["floors", "calls", "shapes", "threads", "scans", "tables", "sky"],
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    peer = NPTFit(arguments.nptfit) if arguments.nptfit else None
    peak = _core.peak_multiply_adds_per_second(instruction_set())
    print(f"{instruction_set()}, {peak / 1e9:.1f} billion multiply-adds a second on one core\n")
    print("| measure | times | ratio |\n| --- | --- | --- |")
    parts = {
        "floors": floors,
        "tables": lambda: tables(peer),
        "calls": lambda: calls(peer),
        "shapes": free_shapes,
        "threads": threads,
        "scans": lambda: scans(peer),
        "sky": whole_sky,
    }
    for name, part in parts.items():
        if name in (arguments.only or parts):
            part()


if __name__ == "__main__":
    main()
