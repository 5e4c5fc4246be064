"""Two Gaussian modes of unlike size in six dimensions: how often a scan weighs both."""

import argparse
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

import nptf_rs as nptf
from nptf_rs.model import graph
from nptf_rs.model.part import Slot, Values
from nptf_rs.model.shapes.map_sum import MapSum
from nptf_rs.model.shapes.shape import Pixels, Shape
from workloads import BARE

MASSES = 0.7, 0.3


def _narrowed(first: list[int], second: list[int]) -> tuple[Any, Any]:
    return np.repeat([[0.3], [0.7]], 6, axis=1), 0.02 / np.array([first, second])


# Each has the two modes' centers, and their widths.
CASES = {
    "half as wide": _narrowed([1] * 6, [2] * 6),
    "a third as wide": _narrowed([1] * 6, [3] * 6),
    "thin along one axis": _narrowed([100, 1, 1, 1, 1, 1], [1, 100, 1, 1, 1, 1]),
    "thin along three axes": _narrowed([100, 100, 100, 1, 1, 1], [1, 1, 1, 100, 100, 100]),
    "apart along one axis alone": (
        np.array([[0.3] + [0.5] * 5, [0.7] + [0.5] * 5]),
        np.array([[0.04] + [0.05] * 5, [0.004] + [0.05] * 5]),
    ),
    "16 σ away along a diagonal": (
        0.5 + np.repeat([[-8], [8]], 6, axis=1) * 0.02 / math.sqrt(6),
        np.full((2, 6), 0.02),
    ),
}
# The mean of the one empty pixel is this less ln of the density, so ln Z is minus this.
OFFSET = 100.0


@dataclass(frozen=True, eq=False)
class TwoModes(Shape):
    centers: Any
    widths: Any

    def slots(self) -> list[Slot]:
        return [Slot(f"x{axis}", nptf.Uniform(0, 1), "x") for axis in range(6)]

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        point, terms = graph.stack(list(values.values())), []
        for mass, center, sigmas in zip(MASSES, self.centers, self.widths, strict=True):
            z = (point - center) / sigmas
            terms.append(
                math.log(mass / np.prod(sigmas * math.sqrt(2 * math.pi))) - graph.dot(z, z) / 2
            )
        return MapSum.of(graph.stack([OFFSET - np.logaddexp(*terms)]))


def likelihood(case: str) -> nptf.Likelihood:
    model = nptf.Model(m=nptf.Poissonian(TwoModes(*CASES[case])))
    return nptf.Likelihood(nptf.Sky([0], 1, pixel_area=1), model, threads=1)


def errors(posterior: nptf.Posterior) -> tuple[float, float]:
    """Of the first mode's mass among the samples, and of ln Z."""
    table = posterior.weighted_samples
    mass = table.filter(table["m.x0"] < 0.5)["weight"].sum()
    return abs(mass - MASSES[0]), abs(posterior.log_evidence + OFFSET)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--sampler")
    given = parser.parse_args()
    print("| the second mode | right | wrong and trusted | mass off by | ln Z off by | calls |")
    print("| --- " * 6 + "|")
    for case in CASES:
        options = {"sampler": given.sampler, "progress": False}
        runs = [
            nptf.sample(likelihood(case), seed=seed, **options, **BARE)
            for seed in range(given.seeds)
        ]
        mass, evidence = np.transpose(list(map(errors, runs)))
        is_right, is_trusted = (mass < 0.04) & (evidence < 0.1), [run.is_trusted for run in runs]
        print(
            f"| {case} | {is_right.sum()} of {len(runs)} | "
            f"{np.sum(~is_right & is_trusted)} | {mass.max():.3f} | {evidence.max():.3f} | "
            f"{np.median([run.calls for run in runs]):,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
