"""The table of docs/performance.md: each figure beside its target."""

import argparse
import functools
import math
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs import _core
from nptf_rs.compat.psf_correction import PSFCorrection
from nptf_rs.hardware import instruction_set
from timing import Timer, ratio, seconds, show_time, timer

HERE = Path(__file__).parent
CENTER, UNMASKED = "galactic_center", "galactic_center_unmasked"
OVER_NPTFIT = {CENTER: 150, UNMASKED: 600, "high_latitude": 300, "north_pole": 30, "poissonian": 10}
# NPTFit's scan takes the time of 32,500 of its calls at benchmark_theta.
SCAN_IN_CALLS = 50 * 650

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


def row(
    measure: str, result: tuple[float, float, float], at_least: float = 0, at_most: float = math.inf
) -> None:
    value, top, bottom = result
    target = f"≥ {at_least:g}" if at_least else f"≤ {at_most:g}" if at_most < math.inf else ""
    missed = "" if at_least <= value <= at_most else " (missed)"
    print(
        f"| {measure} | {show_time(top)} / {show_time(bottom)} | "
        f"{value:,.{2 if value < 10 else 0}f} | {target}{missed} |",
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
            text=True,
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


def calls(peer: NPTFit | None) -> None:
    for name, limit in ((CENTER, 2.5), (UNMASKED, 2)):
        row(f"`{name}` / floor", ratio(call(name), floor(likelihood(name)), 101), at_most=limit)
    for name, least in OVER_NPTFIT.items():
        if peer:
            row(f"NPTFit / `{name}`", ratio(peer.call(name), call(name), 9), least)
        one, draws = likelihood(name, threads=1), prior_draws(name, 200)
        mean = ratio(
            lambda one=one, draws=draws: seconds(lambda: list(map(one, draws))) / len(draws),
            call(name),
            5,
        )
        row(f"`{name}`: mean over the prior / `benchmark_theta`", mean, at_most=2)
    row("exact exposure / one group", ratio(call(CENTER, exact=True), call(CENTER)), at_most=2.5)
    for exact, words in ((False, "one group"), (True, "exact exposure")):
        row(
            f"value with gradient / value, {words}",
            ratio(call(CENTER, exact=exact, gradient=True), call(CENTER, exact=exact)),
            at_most=3,
        )


def free_shapes() -> None:
    made = workloads.inner_galaxy().with_threads(1)
    theta = made.to_theta(workloads.reference("inner_galaxy")["points"][0]["values"])
    for words, function, limit in (
        ("value", made, 8),
        ("with gradient", made.value_and_gradient, 20),
    ):
        result = ratio(timer(functools.partial(function, theta)), floor(made), 101)
        row(f"`inner_galaxy`, {words} / floor", result, at_most=limit)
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
    row("one thread / two: a batch", ratio(one, two), 1.8)
    for name in OVER_NPTFIT:
        # A small call stays on one thread, so its ratio is 1 but for noise.
        least = 1.5 if name == UNMASKED else 0.95 if name in ("north_pole", "poissonian") else 1
        row(f"one thread / two: one `{name}` call", ratio(call(name), call(name, 2), 101), least)


def scans(peer: NPTFit | None) -> None:
    def scan() -> float:
        return seconds(lambda: nptf.sample(likelihood(CENTER), seed=1, progress=False))

    def demo() -> float:
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "nptf_rs", "demo", "--out", out]
            return seconds(lambda: subprocess.run(command, check=True, capture_output=True))

    def table() -> float:
        with tempfile.TemporaryDirectory() as folder:
            return seconds(lambda: PSFCorrection(folder, psf_sigma_deg=0.1812))

    row("`nptf-rs demo` / the default scan", ratio(demo, scan, 1), at_most=1)
    if peer:
        row(
            "NPTFit's scan / the default scan",
            ratio(lambda: SCAN_IN_CALLS * np.mean([peer.time(CENTER) for _ in range(30)]), scan, 1),
            50,
        )
        theirs = functools.cache(lambda: peer.time("psf"))
        row("NPTFit's PSF table / `PSFCorrection`", ratio(theirs, table, 1), 20)
        row(
            "NPTFit's PSF table / `psf.gaussian`",
            ratio(theirs, timer(lambda: nptf.psf.gaussian(0.1812, nside=128), 1), 1),
            20,
        )


def whole_sky() -> None:
    output = subprocess.run(
        [sys.executable, HERE / "whole_sky.py"], check=True, capture_output=True, text=True
    )
    peak, *result = map(float, output.stdout.split())
    row("nside 512 / 16 calls at nside 128", tuple(result), at_most=1.5)
    print(
        f"| peak memory at nside 512, the caller's maps included | | {peak:.2f} GB | "
        f"≤ 1{'' if peak <= 1 else ' (missed)'} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nptfit", metavar="PYTHON", help="an interpreter that has NPTFit 0.2")
    parser.add_argument("--only", choices=["calls", "shapes", "threads", "scans", "sky"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    peer = NPTFit(arguments.nptfit) if arguments.nptfit else None
    peak = _core.peak_multiply_adds_per_second(instruction_set())
    print(f"{instruction_set()}, {peak / 1e9:.1f} billion multiply-adds a second on one core\n")
    print("| measure | times | ratio | target |\n| --- | --- | --- | --- |")
    parts = {
        "calls": lambda: calls(peer),
        "shapes": free_shapes,
        "threads": threads,
        "scans": lambda: scans(peer),
        "sky": whole_sky,
    }
    for name, part in parts.items():
        if arguments.only in (None, name):
            part()


if __name__ == "__main__":
    main()
