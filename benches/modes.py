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

MASSES, CENTERS = (0.7, 0.3), (0.3, 0.7)
_NARROWING = {
    "half as wide": ([1] * 6, [2] * 6),
    "a third as wide": ([1] * 6, [3] * 6),
    "thin along one axis": ([100, 1, 1, 1, 1, 1], [1, 100, 1, 1, 1, 1]),
    "thin along three axes": ([100, 100, 100, 1, 1, 1], [1, 1, 1, 100, 100, 100]),
}
CASES = {name: 0.02 / np.array(factors) for name, factors in _NARROWING.items()}
# The mean of the one empty pixel is this less ln of the density, so ln Z is minus this.
OFFSET = 100.0


@dataclass(frozen=True, eq=False)
class TwoModes(Shape):
    widths: Any

    def slots(self) -> list[Slot]:
        return [Slot(f"x{axis}", nptf.Uniform(0, 1), "x") for axis in range(6)]

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        point, terms = graph.stack(list(values.values())), []
        for mass, center, sigmas in zip(MASSES, CENTERS, self.widths, strict=True):
            z = (point - center) / sigmas
            terms.append(
                math.log(mass / np.prod(sigmas * math.sqrt(2 * math.pi))) - graph.dot(z, z) / 2
            )
        return MapSum.of(graph.stack([OFFSET - np.logaddexp(*terms)]))


def likelihood(case: str) -> nptf.Likelihood:
    model = nptf.Model(m=nptf.Poissonian(TwoModes(CASES[case])))
    return nptf.Likelihood(nptf.Sky([0], 1, pixel_area=1), model, threads=1)


def errors(posterior: nptf.Posterior) -> tuple[float, float]:
    """Of the first mode's mass among the samples, and of ln Z."""
    table = posterior.weighted_samples
    mass = table.filter(table["m.x0"] < 0.5)["weight"].sum()
    return abs(mass - MASSES[0]), abs(posterior.log_evidence + OFFSET)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--sampler")
    given = parser.parse_args()
    print("| the second mode | right | trusted | worst mass error | worst ln Z error | calls |")
    print("| --- " * 6 + "|")
    for case in CASES:
        options = {"sampler": given.sampler, "progress": False}
        runs = [nptf.sample(likelihood(case), seed=seed, **options) for seed in range(given.seeds)]
        mass, evidence = np.transpose(list(map(errors, runs)))
        print(
            f"| {case} | {np.sum((mass < 0.04) & (evidence < 0.1))} of {len(runs)} | "
            f"{sum(run.is_trusted for run in runs)} | {mass.max():.3f} | {evidence.max():.3f} | "
            f"{np.median([run.calls for run in runs]):,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
