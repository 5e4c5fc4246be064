"""How often intervals hold the truth, before and after `correct`, over skies from the prior.

Also runs under mpiexec.
"""

import argparse
import warnings
from pathlib import Path

import polars as pl

import nptf_rs as nptf
import skies
from nptf_rs.inference.team import Team


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(skies.NAMES)))
    parser.add_argument("--skies", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", nptf.FitWarning)
    for case in given.cases:
        likelihood = skies.empty_fit(skies.NAMES[case])
        result = nptf.checks.ensemble(likelihood, skies=given.skies, out=given.out / str(case))
        rows = result.summary().filter(pl.col("name").is_in(likelihood.parameter_names))
        for level in (68, 95) if Team().rank == 0 else ():
            pairs = rows.select(f"coverage_{level}", f"corrected_coverage_{level}").rows()
            cells = " | ".join(f"{100 * before:.0f} → {100 * after:.0f}" for before, after in pairs)
            print(f"| {skies.NAMES[case]} | {level}% | {cells} |", flush=True)


if __name__ == "__main__":
    main()
